//! The OpenAPI document, which has the paths and attributes of the relations that the client may search.

use std::sync::Arc;

use serde_json::{Map, Value, json};

use crate::ir::Relation;

fn parameter(name: &str, description: &str, schema: Value) -> Value {
    json!({ "name": name, "in": "query", "description": description, "schema": schema })
}

fn choice(names: &[&str]) -> Value {
    json!({ "type": "string", "enum": names })
}

fn reference(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}

/// Describes a parameter whose value is a list with commas between its items.
fn list_parameter(name: &str, description: &str, items: Value) -> Value {
    let mut parameter =
        parameter(name, description, json!({ "type": "array", "minItems": 1, "items": items }));
    parameter["explode"] = false.into();
    parameter
}

/// Describes a GET that returns records of this schema.
fn operation(id: &str, summary: &str, mut parameters: Vec<Value>, record: Value) -> Value {
    parameters.extend([
        parameter("format", "The format of the body. The Accept header can choose it too.", choice(&["json", "csv", "vcard"])),
        parameter(
            "partial",
            "Whether an answer that lacks a directory is returned. The default is true for JSON only.",
            json!({ "type": "boolean" }),
        ),
    ]);
    let answer = json!({
        "type": "object",
        "required": ["complete", "records", "faults"],
        "properties": {
            "complete": { "type": "boolean", "description": "If false, `faults` names the directories whose records may be missing." },
            "records": { "type": "array", "items": record },
            "faults": { "type": "array", "items": reference("Fault") },
        },
    });
    let text = json!({ "schema": { "type": "string" } });
    json!({ "get": {
        "operationId": id,
        "summary": summary,
        "parameters": parameters,
        "responses": {
            "200": {
                "description": "The records that were found.",
                "content": { "application/json": { "schema": answer }, "text/csv": text, "text/vcard": text },
            },
            "default": {
                "description": "400: a bad parameter. 404: no such record. 422: too many records. 429: too many requests. 502, 503: no directory answered.",
                "content": { "application/problem+json": { "schema": reference("Problem") } },
            },
        },
    }})
}

fn add_relation(
    relation: &Relation,
    paths: &mut Map<String, Value>,
    schemas: &mut Map<String, Value>,
) {
    let name = &relation.name;
    let attributes: Vec<&str> =
        relation.attributes().map(|attribute| relation.name_of(attribute)).collect();
    let text = || json!({ "type": "string" });
    let properties =
        Map::from_iter(attributes.iter().map(|attribute| ((*attribute).to_owned(), text())));
    let record_name = format!("{name}Record");
    let description =
        "An absent attribute is left out. Several values are the lines of one string.";
    schemas.insert(
        record_name.clone(),
        json!({ "type": "object", "description": description, "properties": properties }),
    );

    let fields = list_parameter("fields", "The attributes to return.", choice(&attributes));
    let sort_keys =
        attributes.iter().flat_map(|attribute| [(*attribute).to_owned(), format!("-{attribute}")]);
    let number = json!({ "type": "integer", "minimum": 0, "maximum": u32::MAX });
    let words_description = format!(
        "Words that {} must all have. `*` is a wildcard.",
        relation.name_of(relation.common_name)
    );
    let mut parameters = vec![
        parameter("q", &words_description, text()),
        fields.clone(),
        list_parameter(
            "sort",
            "The attributes to sort by. A `-` reverses one.",
            json!({ "type": "string", "enum": Value::from_iter(sort_keys) }),
        ),
        parameter("limit", "The size of a page. A Link header leads to the next.", number.clone()),
        parameter("offset", "The number of records to skip.", number),
        parameter(
            "match",
            "How attributes are compared. The default is words.",
            choice(&["words", "whole"]),
        ),
    ];
    for attribute in &attributes {
        let schema = json!({ "type": "array", "items": text() });
        // A name in lower case could be one of the parameters above.
        let name = attribute[..1].to_ascii_uppercase() + &attribute[1..];
        parameters.push(parameter(
            &name,
            "A value that must match. Repeats are alternatives.",
            schema,
        ));
    }
    let search = operation(
        &format!("search{name}"),
        &format!("Searches {name}"),
        parameters,
        reference(&record_name),
    );
    paths.insert(format!("/api/{name}"), search);
    if let Some(key) = relation.key {
        let summary = format!("Looks up {name} by {}", relation.name_of(key));
        let key = json!({ "name": "key", "in": "path", "required": true, "schema": text() });
        let lookup = operation(
            &format!("lookUp{name}"),
            &summary,
            vec![key, fields],
            reference(&record_name),
        );
        paths.insert(format!("/api/{name}/{{key}}"), lookup);
    }
}

pub(super) fn document(title: &str, relations: &[Arc<Relation>]) -> Value {
    let text = json!({ "type": "string" });
    let mut schemas = Map::new();
    schemas.insert("Fault".to_owned(), json!({
        "type": "object",
        "required": ["code", "error", "location", "description"],
        "properties": {
            "code": { "type": "integer", "description": "653: unreachable. 660: an error. 761: it cannot be asked this." },
            "error": text, "location": text, "description": text,
        },
    }));
    schemas.insert(
        "Problem".to_owned(),
        json!({
            "type": "object",
            "required": ["title", "status", "detail"],
            "properties": {
                "title": text, "status": { "type": "integer" }, "detail": text,
                "faults": { "type": "array", "items": reference("Fault") },
            },
        }),
    );
    let parameters = vec![
        parameter("sql", "One SELECT statement.", text.clone()),
        parameter("match", "How `=` compares. The default is whole.", choice(&["words", "whole"])),
    ];
    let any_record = json!({ "type": "object", "additionalProperties": text });
    let mut root = operation(
        "listRelationsOrRunSql",
        "Lists the relations, or runs `sql`",
        parameters,
        any_record,
    );
    let schema = &mut root["get"]["responses"]["200"]["content"]["application/json"]["schema"];
    let list = json!({ "type": "object", "required": ["relations"], "properties": { "relations": { "type": "array", "items": { "type": "object" } } } });
    *schema = json!({ "oneOf": [schema.take(), list] });
    let mut paths = Map::from_iter([("/api".to_owned(), root)]);
    for relation in relations {
        add_relation(relation, &mut paths, &mut schemas);
    }
    json!({
        "openapi": "3.0.3",
        "info": { "title": title, "version": env!("CARGO_PKG_VERSION") },
        // This is relative to the document, so it holds behind a proxy that adds a prefix.
        "servers": [{ "url": ".." }],
        "paths": paths,
        "components": { "schemas": schemas },
    })
}
