//! The fields of the database and their properties.

/// The name of each field, and its properties separated by blanks. A number among the properties
/// is the field's greatest length.
pub(crate) type Fields = Vec<(String, String)>;

/// The properties that `fields` reports, in its order. It never reports `ForcePub`.
const LISTED_PROPERTIES: [&str; 9] = [
    "Indexed", "Lookup", "NoMeta", "Public", "LocalPub", "Default", "Change", "Encrypt", "NoPeople",
];

/// The name, id, greatest length and description of the usual fields.
const USUAL_FIELDS: [(&str, usize, usize, &str); 19] = [
    ("address", 0, 128, "Postal address."),
    ("phone", 1, 64, "Telephone."),
    ("email", 2, 128, "Mail address."),
    ("name", 3, 256, "Full name."),
    ("type", 4, 80, "Kind of entry."),
    ("id", 5, 16, "Internal number."),
    ("alias", 6, 32, "Unique handle."),
    ("password", 7, 16, "Password."),
    ("proxy", 8, 64, "Who else may change this entry."),
    ("department", 9, 64, "Department."),
    ("title", 10, 64, "Job title."),
    ("sound", 13, 256, "How the name sounds."),
    // These descriptions mention properties that their fields do not have.
    ("notes", 16, 1024, "Free text: not Indexed and not for Lookup by anyone."),
    ("home_phone", 33, 60, "Home telephone, never Public or Default here."),
    ("room", 19, 128, "Office location."),
    ("nickname", 23, 120, "Other names."),
    ("all", 25, 1, "reserved"),
    ("suppress", 43, 10, "Hide this entry."),
    ("www", 48, 256, "Home page."),
];

/// Returns the fields of the default server.
pub(crate) fn fields() -> Fields {
    let fields = [
        ("alias", "Indexed Lookup Public Default ForcePub"),
        ("name", "Indexed Lookup Public Default"),
        ("nickname", "Indexed Lookup Public Change"),
        ("email", "Indexed Lookup Public Default Change ForcePub"),
        ("department", "Lookup Public Default Change"),
        ("title", "Lookup Public NoMeta"),
        ("notes", "Public Change"),
        ("www", "Lookup Public Change"),
        ("room", "Lookup LocalPub"),
        ("home_phone", "Change"),
        ("id", "Indexed Lookup"),
        ("sound", "Indexed Lookup"),
        ("password", "Change Encrypt"),
        ("all", ""),
        ("suppress", ""),
    ];
    fields.iter().map(|(name, properties)| (name.to_string(), properties.to_string())).collect()
}

pub(super) struct Field {
    pub name: String,
    pub max_length: usize,
    id: usize,
    description: &'static str,
    properties: Vec<String>,
}

impl Field {
    fn new(position: usize, name: &str, properties: &str) -> Self {
        let unusual = ("", 60 + position, 256, "A field of this site.");
        let (_, id, usual_length, description) =
            USUAL_FIELDS.into_iter().find(|usual| usual.0 == name).unwrap_or(unusual);
        let properties: Vec<String> = properties.split(' ').map(Into::into).collect();
        let stated_length = properties.iter().find_map(|word| word.parse().ok());
        let max_length = stated_length.unwrap_or(usual_length);
        Self { name: name.into(), max_length, id, description, properties }
    }

    pub(super) fn has(&self, property: &str) -> bool {
        self.properties.iter().any(|word| word == property)
    }

    /// Returns this field's two lines in the reply to `fields`.
    pub(super) fn describe(&self) -> [String; 2] {
        let Self { name, max_length, id, description, .. } = self;
        let mut properties = format!("-200:{id}:{name}:max {max_length}");
        for property in LISTED_PROPERTIES {
            if self.has(property) {
                properties = format!("{properties} {property}");
            }
        }
        [properties, format!("-200:{id}:{name}:{description}")]
    }
}

pub(super) struct Schema {
    pub fields: Vec<Field>,
}

impl Schema {
    pub(super) fn new(fields: &Fields) -> Self {
        let numbered = fields.iter().enumerate();
        let fields = numbered.map(|(at, (name, properties))| Field::new(at, name, properties));
        Self { fields: fields.collect() }
    }

    pub(super) fn find(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| field.name.eq_ignore_ascii_case(name))
    }
}
