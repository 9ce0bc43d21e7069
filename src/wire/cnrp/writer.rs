//! Writing a `results` document. The DTD wants services first, then statuses, then descriptors.

use super::markup::Markup;
use super::{MATCHING_PROPERTY, WILDCARD_WORDS};

/// What a `servicequery` is told (§4.2.6).
pub(crate) struct ServiceDescription<'a> {
    pub uri: &'a str,
    pub description: &'a str,
    /// The properties that both queries and resources may have.
    pub properties: &'a [&'a str],
}

pub(crate) struct ResultsWriter(Markup);

impl ResultsWriter {
    pub(crate) fn new() -> Self {
        let mut xml = Markup::document();
        xml.open("results", &[]);
        Self(xml)
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.0.close("results");
        self.0.finish()
    }

    /// Declares the service that later items refer to by `number`.
    pub(crate) fn service(&mut self, number: usize, uri: &str, description: &str) {
        self.0.open("service", &[("id", &format!("s{number}"))]);
        self.0.leaf("serviceuri", &[], uri);
        self.0.leaf("description", &[], description);
        self.0.close("service");
    }

    pub(crate) fn full_service(&mut self, service: &ServiceDescription<'_>) {
        let xml = &mut self.0;
        xml.open("service", &[("id", "s0"), ("ttl", "300")]);
        xml.leaf("serviceuri", &[], service.uri);
        xml.open("servers", &[]);
        xml.open("server", &[]);
        xml.leaf("serveruri", &[], service.uri);
        xml.close("server");
        xml.close("servers");
        xml.leaf("description", &[], service.description);
        xml.leaf("property", &[("name", MATCHING_PROPERTY)], WILDCARD_WORDS);
        let freeform = service.properties.iter().map(|name| (*name, "freeform"));
        let others = [("range", "start-length"), (MATCHING_PROPERTY, "freeform")];
        xml.open("propertyschema", &[]);
        for (number, (name, kind)) in freeform.chain(others).enumerate() {
            xml.open("propertydeclaration", &[("id", &format!("p{number}"))]);
            xml.leaf("propertyname", &[], name);
            xml.leaf("propertytype", &[("default", "yes")], kind);
            xml.close("propertydeclaration");
        }
        xml.close("propertyschema");
        let count = service.properties.len();
        for (schema, numbers) in [
            ("queryschema", 0..count + 1),
            ("resourcedescriptorschema", 0..count),
            ("serviceschema", count + 1..count + 2),
        ] {
            xml.open(schema, &[]);
            numbers.for_each(|n| xml.empty("propertyreference", &[("ref", &format!("p{n}"))]));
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

    /// `core` holds the common name, id, URI and description.
    pub(crate) fn descriptor<'a>(
        &mut self,
        service: usize,
        core: [&str; 4],
        properties: impl Iterator<Item = (&'a str, &'a str)>,
    ) {
        let [common_name, id, uri, description] = core;
        let xml = &mut self.0;
        xml.open("resourcedescriptor", &[]);
        xml.leaf("commonname", &[], common_name);
        xml.leaf("id", &[], id);
        xml.leaf("resourceuri", &[], uri);
        xml.empty("serviceref", &[("ref", &format!("s{service}"))]);
        xml.leaf("description", &[], description);
        properties.for_each(|(name, value)| xml.leaf("property", &[("name", name)], value));
        xml.close("resourcedescriptor");
    }
}
