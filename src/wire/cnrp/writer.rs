//! Writes a `results` document.
//!
//! The DTD requires services first, then statuses, then descriptors. The caller must keep to that
//! order.

use super::xml_writer::XmlWriter;
use super::{MATCHING_PROPERTY, WILDCARD_WORDS, property_prefix};
use crate::ir::Values;

/// The contents of the reply to a `servicequery` (§4.2.6).
pub(crate) struct ServiceDescription<'a> {
    pub uri: &'a str,
    pub description: &'a str,
    pub datasets: &'a [String],
    /// Both queries and resources may have these properties.
    pub properties: &'a [&'a str],
}

/// Builds one `results` document. Services are numbered, and service 0 is the gateway itself.
pub(crate) struct ResultsWriter(XmlWriter);

impl ResultsWriter {
    pub(crate) fn new() -> Self {
        let mut xml = XmlWriter::document(1024);
        xml.open("results", &[]);
        Self(xml)
    }

    /// Goes on with a document whose earlier parts have been taken with [`Self::into_part`].
    pub(crate) fn continuation(capacity: usize) -> Self {
        Self(XmlWriter(String::with_capacity(capacity)))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.0.len()
    }

    /// Returns what has been written, without ending the document.
    pub(crate) fn into_part(self) -> Vec<u8> {
        self.0.0.into_bytes()
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.0.close("results");
        self.0.finish()
    }

    /// Declares the service that later elements refer to by `number`, with its dataset if it has
    /// one.
    pub(crate) fn service(
        &mut self,
        number: usize,
        uri: &str,
        dataset: Option<&str>,
        servers: &[String],
        description: &str,
    ) {
        self.0.tag_with_id("service", "id", 's', number, ">\n");
        self.0.leaf("serviceuri", &[], uri);
        if let Some(dataset_uri) = dataset {
            self.dataset(number, dataset_uri);
        }
        self.servers(servers);
        self.0.leaf("description", &[], description);
        self.0.close("service");
    }

    fn dataset(&mut self, number: usize, uri: &str) {
        self.0.tag_with_id("dataset", "id", 'd', number, ">\n");
        self.0.leaf("property", &[("name", "dataseturi"), ("type", "uri")], uri);
        self.0.close("dataset");
    }

    fn servers(&mut self, uris: &[String]) {
        if !uris.is_empty() {
            self.0.open("servers", &[]);
            for uri in uris {
                self.0.open("server", &[]);
                self.0.leaf("serveruri", &[], uri);
                self.0.close("server");
            }
            self.0.close("servers");
        }
    }

    /// Writes a reference to a declared service, and to its dataset if it has one.
    fn references(&mut self, service: usize, has_dataset: bool) {
        self.0.tag_with_id("serviceref", "ref", 's', service, "/>\n");
        if has_dataset {
            self.0.tag_with_id("datasetref", "ref", 'd', service, "/>\n");
        }
    }

    /// Writes a referral to the service that was declared with this number.
    pub(crate) fn referral(&mut self, service: usize, has_dataset: bool) {
        self.0.open("referral", &[]);
        self.references(service, has_dataset);
        self.0.close("referral");
    }

    /// Writes the gateway's full description, with its datasets and schemas.
    pub(crate) fn service_description(&mut self, service: &ServiceDescription<'_>) {
        self.0.open("service", &[("id", "s0"), ("ttl", "300")]);
        self.0.leaf("serviceuri", &[], service.uri);
        for (number, uri) in service.datasets.iter().enumerate() {
            self.dataset(number, uri);
        }
        self.servers(&[service.uri.to_owned()]);
        let xml = &mut self.0;
        xml.leaf("description", &[], service.description);
        xml.leaf("property", &[("name", MATCHING_PROPERTY)], WILDCARD_WORDS);
        let freeform = service.properties.iter().map(|name| (*name, "freeform"));
        let built_in =
            [("range", "start-length"), ("dataseturi", "uri"), (MATCHING_PROPERTY, "freeform")];
        xml.open("propertyschema", &[]);
        for (number, (name, value_type)) in freeform.chain(built_in).enumerate() {
            xml.tag_with_id("propertydeclaration", "id", 'p', number, ">\n");
            xml.leaf("propertyname", &[], name);
            xml.leaf("propertytype", &[("default", "yes")], value_type);
            xml.close("propertydeclaration");
        }
        xml.close("propertyschema");
        // Queries also take the first two built-in properties, and the service has the third.
        let count = service.properties.len();
        for (schema, numbers) in [
            ("queryschema", 0..count + 2),
            ("resourcedescriptorschema", 0..count),
            ("serviceschema", count + 2..count + 3),
        ] {
            xml.open(schema, &[]);
            for number in numbers {
                xml.tag_with_id("propertyreference", "ref", 'p', number, "/>\n");
            }
            xml.close(schema);
        }
        xml.close("service");
    }

    /// Writes a status, which may refer to a declared service.
    pub(crate) fn status(&mut self, code: &str, service: Option<usize>, text: &str) {
        match service {
            Some(number) => {
                self.0.leaf("status", &[("code", code), ("ref", &format!("s{number}"))], text)
            }
            None => self.0.leaf("status", &[("code", code)], text),
        }
    }

    /// Writes one resource descriptor.
    ///
    /// Every service but the first, which is the gateway, must have a dataset. `core` holds the
    /// common name, id, URI and description. `properties` are named without their `x-` prefix.
    pub(crate) fn descriptor<'a>(
        &mut self,
        service: usize,
        core: [&str; 4],
        properties: impl Iterator<Item = (&'a str, Values<'a>)>,
    ) {
        let [common_name, key, uri, description] = core;
        let xml = &mut self.0;
        xml.open("resourcedescriptor", &[]);
        xml.leaf("commonname", &[], common_name);
        xml.leaf("id", &[], key);
        xml.leaf("resourceuri", &[], uri);
        self.references(service, service > 0);
        let xml = &mut self.0;
        xml.leaf("description", &[], description);
        for (name, values) in properties {
            let prefix = property_prefix(name);
            // §4.1: several values of a property are several properties.
            for (value, value_type) in values.typed() {
                // No value of a registered property has several lines.
                if prefix.is_empty() {
                    for line in value.split('\n') {
                        xml.property(prefix, name, value_type, line);
                    }
                } else {
                    xml.property(prefix, name, value_type, value);
                }
            }
        }
        xml.close("resourcedescriptor");
    }
}
