//! Writing a `results` document. The DTD wants services first, then statuses, then descriptors.

use super::markup::Markup;
use super::{MATCHING_PROPERTY, WILDCARD_WORDS, prefix_of};

/// What a `servicequery` is told (§4.2.6).
pub(crate) struct ServiceDescription<'a> {
    pub uri: &'a str,
    pub description: &'a str,
    pub datasets: &'a [String],
    /// The properties that both queries and resources may have.
    pub properties: &'a [&'a str],
}

pub(crate) struct ResultsWriter(Markup);

impl ResultsWriter {
    pub(crate) fn new() -> Self {
        let mut xml = Markup::document(1024);
        xml.open("results", &[]);
        Self(xml)
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.0.close("results");
        self.0.finish()
    }

    /// Declares the service that later items refer to by `number`, with its dataset if it has one.
    pub(crate) fn service(
        &mut self,
        number: usize,
        uri: &str,
        dataset: Option<&str>,
        servers: &[String],
        description: &str,
    ) {
        self.0.numbered("service", "id", 's', number, ">\n");
        self.0.leaf("serviceuri", &[], uri);
        dataset.iter().for_each(|uri| self.dataset(number, uri));
        self.servers(servers);
        self.0.leaf("description", &[], description);
        self.0.close("service");
    }

    fn dataset(&mut self, number: usize, uri: &str) {
        self.0.numbered("dataset", "id", 'd', number, ">\n");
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

    fn references(&mut self, service: usize, has_dataset: bool) {
        self.0.numbered("serviceref", "ref", 's', service, "/>\n");
        if has_dataset {
            self.0.numbered("datasetref", "ref", 'd', service, "/>\n");
        }
    }

    pub(crate) fn referral(&mut self, service: usize, has_dataset: bool) {
        self.0.open("referral", &[]);
        self.references(service, has_dataset);
        self.0.close("referral");
    }

    pub(crate) fn full_service(&mut self, service: &ServiceDescription<'_>) {
        self.0.open("service", &[("id", "s0"), ("ttl", "300")]);
        self.0.leaf("serviceuri", &[], service.uri);
        service.datasets.iter().enumerate().for_each(|(number, uri)| self.dataset(number, uri));
        self.servers(&[service.uri.to_owned()]);
        let xml = &mut self.0;
        xml.leaf("description", &[], service.description);
        xml.leaf("property", &[("name", MATCHING_PROPERTY)], WILDCARD_WORDS);
        let freeform = service.properties.iter().map(|name| (*name, "freeform"));
        let others =
            [("range", "start-length"), ("dataseturi", "uri"), (MATCHING_PROPERTY, "freeform")];
        xml.open("propertyschema", &[]);
        for (number, (name, kind)) in freeform.chain(others).enumerate() {
            xml.numbered("propertydeclaration", "id", 'p', number, ">\n");
            xml.leaf("propertyname", &[], name);
            xml.leaf("propertytype", &[("default", "yes")], kind);
            xml.close("propertydeclaration");
        }
        xml.close("propertyschema");
        let count = service.properties.len();
        for (schema, numbers) in [
            ("queryschema", 0..count + 2),
            ("resourcedescriptorschema", 0..count),
            ("serviceschema", count + 2..count + 3),
        ] {
            xml.open(schema, &[]);
            numbers.for_each(|n| xml.numbered("propertyreference", "ref", 'p', n, "/>\n"));
            xml.close(schema);
        }
        xml.close("service");
    }

    pub(crate) fn status(&mut self, code: &str, service: Option<usize>, text: &str) {
        match service {
            Some(n) => self.0.leaf("status", &[("code", code), ("ref", &format!("s{n}"))], text),
            None => self.0.leaf("status", &[("code", code)], text),
        }
    }

    /// Every service but the first, which is the gateway, must have a dataset.
    /// `core` holds the common name, id, URI and description. `properties` are named without `x-`.
    pub(crate) fn descriptor<'a>(
        &mut self,
        service: usize,
        core: [&str; 4],
        properties: impl Iterator<Item = (&'a str, &'a str)>,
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
        for (name, value) in properties {
            match prefix_of(name) {
                // §4.1: several values of a registered property are several properties.
                "" => value.split('\n').for_each(|line| xml.property("", name, line)),
                prefix => xml.property(prefix, name, value),
            }
        }
        xml.close("resourcedescriptor");
    }
}
