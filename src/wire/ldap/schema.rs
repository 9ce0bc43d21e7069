//! The attribute types and object classes of RFC 4519, RFC 4524 and RFC 2798 that people have, and the
//! usual LDAP names of a relation's attributes.

use std::borrow::Cow;

use sha2::{Digest, Sha256};

use crate::ir::text::names_equal_loosely;
use crate::ir::{Attribute, Relation};

/// The attribute that names a record's entry.
pub(crate) const ID_ATTRIBUTE: &str = "uniqueIdentifier";
/// The arc under which other attributes get their OIDs. It is made from a UUID, as X.667 allows.
const OWN_ARC: &str = "2.25.173409286410387715625871254093176942351";

/// What an attribute holds, which decides how it is compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    Text,
    /// Text in a subtype of `name`.
    Name,
    Telephone,
    PostalAddress,
    Oid,
    /// No entry has such a value. The type is listed because clients ask for it.
    Binary,
    /// Text about the entry or the server, which is returned only on request.
    Operational,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct AttributeType {
    pub name: Cow<'static, str>,
    second_name: &'static str,
    oid: Cow<'static, str>,
    pub syntax: Syntax,
}

const fn standard(
    name: &'static str,
    second_name: &'static str,
    oid: &'static str,
    syntax: Syntax,
) -> AttributeType {
    AttributeType { name: Cow::Borrowed(name), second_name, oid: Cow::Borrowed(oid), syntax }
}

static STANDARD_TYPES: [AttributeType; 60] = [
    standard("objectClass", "", "2.5.4.0", Syntax::Oid),
    standard("name", "", "2.5.4.41", Syntax::Text),
    standard("cn", "commonName", "2.5.4.3", Syntax::Name),
    standard("sn", "surname", "2.5.4.4", Syntax::Name),
    standard("givenName", "gn", "2.5.4.42", Syntax::Name),
    standard("initials", "", "2.5.4.43", Syntax::Name),
    standard("title", "", "2.5.4.12", Syntax::Name),
    standard("ou", "organizationalUnitName", "2.5.4.11", Syntax::Name),
    standard("o", "organizationName", "2.5.4.10", Syntax::Name),
    standard("l", "localityName", "2.5.4.7", Syntax::Name),
    standard("st", "stateOrProvinceName", "2.5.4.8", Syntax::Name),
    standard("c", "countryName", "2.5.4.6", Syntax::Name),
    standard("displayName", "", "2.16.840.1.113730.3.1.241", Syntax::Text),
    standard("uid", "userid", "0.9.2342.19200300.100.1.1", Syntax::Text),
    standard("uniqueIdentifier", "", "0.9.2342.19200300.100.1.44", Syntax::Text),
    standard("mail", "rfc822Mailbox", "0.9.2342.19200300.100.1.3", Syntax::Text),
    standard("dc", "domainComponent", "0.9.2342.19200300.100.1.25", Syntax::Text),
    standard("description", "", "2.5.4.13", Syntax::Text),
    standard("labeledURI", "", "1.3.6.1.4.1.250.1.57", Syntax::Text),
    standard("street", "streetAddress", "2.5.4.9", Syntax::Text),
    standard("postalCode", "", "2.5.4.17", Syntax::Text),
    standard("postOfficeBox", "", "2.5.4.18", Syntax::Text),
    standard("physicalDeliveryOfficeName", "", "2.5.4.19", Syntax::Text),
    standard("roomNumber", "", "0.9.2342.19200300.100.1.6", Syntax::Text),
    standard("businessCategory", "", "2.5.4.15", Syntax::Text),
    standard("carLicense", "", "2.16.840.1.113730.3.1.1", Syntax::Text),
    standard("departmentNumber", "", "2.16.840.1.113730.3.1.2", Syntax::Text),
    standard("employeeNumber", "", "2.16.840.1.113730.3.1.3", Syntax::Text),
    standard("employeeType", "", "2.16.840.1.113730.3.1.4", Syntax::Text),
    standard("preferredLanguage", "", "2.16.840.1.113730.3.1.39", Syntax::Text),
    standard("manager", "", "0.9.2342.19200300.100.1.10", Syntax::Text),
    standard("secretary", "", "0.9.2342.19200300.100.1.21", Syntax::Text),
    standard("seeAlso", "", "2.5.4.34", Syntax::Text),
    standard("telephoneNumber", "", "2.5.4.20", Syntax::Telephone),
    standard("facsimileTelephoneNumber", "fax", "2.5.4.23", Syntax::Telephone),
    standard("mobile", "mobileTelephoneNumber", "0.9.2342.19200300.100.1.41", Syntax::Telephone),
    standard("homePhone", "homeTelephoneNumber", "0.9.2342.19200300.100.1.20", Syntax::Telephone),
    standard("pager", "pagerTelephoneNumber", "0.9.2342.19200300.100.1.42", Syntax::Telephone),
    standard("postalAddress", "", "2.5.4.16", Syntax::PostalAddress),
    standard("homePostalAddress", "", "0.9.2342.19200300.100.1.39", Syntax::PostalAddress),
    standard("jpegPhoto", "", "0.9.2342.19200300.100.1.60", Syntax::Binary),
    standard("userCertificate", "", "2.5.4.36", Syntax::Binary),
    standard("userSMIMECertificate", "", "2.16.840.1.113730.3.1.40", Syntax::Binary),
    standard("userPassword", "", "2.5.4.35", Syntax::Binary),
    standard("entryDN", "", "1.3.6.1.1.20", Syntax::Operational),
    standard("hasSubordinates", "", "2.5.18.9", Syntax::Operational),
    standard("subschemaSubentry", "", "2.5.18.10", Syntax::Operational),
    standard("structuralObjectClass", "", "2.5.21.9", Syntax::Operational),
    standard("createTimestamp", "", "2.5.18.1", Syntax::Operational),
    standard("modifyTimestamp", "", "2.5.18.2", Syntax::Operational),
    standard("attributeTypes", "", "2.5.21.5", Syntax::Operational),
    standard("objectClasses", "", "2.5.21.6", Syntax::Operational),
    standard("namingContexts", "", "1.3.6.1.4.1.1466.101.120.5", Syntax::Operational),
    standard("supportedExtension", "", "1.3.6.1.4.1.1466.101.120.7", Syntax::Operational),
    standard("supportedControl", "", "1.3.6.1.4.1.1466.101.120.13", Syntax::Operational),
    standard("supportedSASLMechanisms", "", "1.3.6.1.4.1.1466.101.120.14", Syntax::Operational),
    standard("supportedLDAPVersion", "", "1.3.6.1.4.1.1466.101.120.15", Syntax::Operational),
    standard("supportedFeatures", "", "1.3.6.1.4.1.4203.1.3.5", Syntax::Operational),
    standard("vendorName", "", "1.3.6.1.1.4", Syntax::Operational),
    standard("vendorVersion", "", "1.3.6.1.1.5", Syntax::Operational),
];

/// The attributes of a relation that LDAP has other names for.
const USUAL_NAMES: [(&str, &[&str]); 11] = [
    ("Alias", &["uid"]),
    ("Email", &["mail"]),
    ("Phone", &["telephoneNumber"]),
    ("Www", &["labeledURI"]),
    ("First_Name", &["givenName"]),
    ("Last_Name", &["sn"]),
    ("Department", &["ou", "department"]),
    ("Organization", &["o"]),
    ("Office", &["physicalDeliveryOfficeName"]),
    ("Address", &["postalAddress"]),
    ("Home_Address", &["homePostalAddress"]),
];

pub(crate) fn standard_types() -> &'static [AttributeType] {
    &STANDARD_TYPES
}

/// Finds a standard type by either of its names or by its OID.
pub(crate) fn standard_type(name: &str) -> Option<&'static AttributeType> {
    STANDARD_TYPES.iter().find(|known| known.is_called(name))
}

/// Returns the LDAP name for a field of CCSO, such as `mail` for `email`. Any other name is kept.
pub(crate) fn usual_name(field: &str) -> &str {
    if field.eq_ignore_ascii_case("name") {
        return "cn";
    }
    match USUAL_NAMES.iter().find(|(name, _)| names_equal_loosely(name, field)) {
        Some((_, [usual, ..])) => usual,
        _ => field,
    }
}

/// Returns the standard or usual LDAP names of an attribute. Most have one, and some none.
pub(crate) fn default_names(relation: &Relation, attribute: Attribute) -> Vec<&'static str> {
    let own_name = relation.name_of(attribute);
    let mut names = Vec::new();
    if attribute == relation.common_name {
        names.extend(["cn", "displayName"]);
    }
    if let Some((_, usual)) =
        USUAL_NAMES.iter().find(|(name, _)| names_equal_loosely(name, own_name))
    {
        names.extend(*usual);
    }
    for known in STANDARD_TYPES.iter().filter(|known| known.can_be_mapped()) {
        if [&known.name, known.second_name].iter().any(|name| names_equal_loosely(name, own_name)) {
            names.push(&*known.name);
        }
    }
    for (role, usual_holder, name) in
        [(relation.key, "Alias", "uid"), (relation.uri, "Www", "labeledURI")]
    {
        if role == Some(attribute) && names.is_empty() && relation.find(usual_holder).is_none() {
            names.push(name);
        }
    }
    names
}

impl AttributeType {
    /// Returns the standard type of this name, or else a new type for text.
    pub(crate) fn named(name: &str) -> Self {
        if let Some(known) = standard_type(name) {
            return known.clone();
        }
        let hash = Sha256::digest(name.to_ascii_lowercase());
        let number = u32::from_be_bytes([hash[0] & 0x7f, hash[1], hash[2], hash[3]]);
        let oid = format!("{OWN_ARC}.{number}").into();
        Self { name: name.to_owned().into(), second_name: "", oid, syntax: Syntax::Text }
    }

    pub(crate) fn is_called(&self, name: &str) -> bool {
        let names = [&self.name, self.second_name, &self.oid];
        !name.is_empty() && names.iter().any(|known| known.eq_ignore_ascii_case(name))
    }

    /// Returns whether the type may hold the values of a relation's attribute.
    pub(crate) fn can_be_mapped(&self) -> bool {
        !matches!(self.syntax, Syntax::Oid | Syntax::Binary | Syntax::Operational)
            && !["name", ID_ATTRIBUTE].contains(&&*self.name)
    }

    /// Returns the type as a value of `attributeTypes` (RFC 4512 §4.1.2).
    pub(crate) fn description(&self) -> String {
        let (rules, syntax_number) = match self.syntax {
            Syntax::Text => ("EQUALITY caseIgnoreMatch SUBSTR caseIgnoreSubstringsMatch ", 15),
            Syntax::Name => {
                ("SUP name EQUALITY caseIgnoreMatch SUBSTR caseIgnoreSubstringsMatch ", 15)
            }
            Syntax::Telephone => {
                ("EQUALITY telephoneNumberMatch SUBSTR telephoneNumberSubstringsMatch ", 50)
            }
            Syntax::PostalAddress => {
                ("EQUALITY caseIgnoreListMatch SUBSTR caseIgnoreListSubstringsMatch ", 41)
            }
            Syntax::Oid => ("EQUALITY objectIdentifierMatch ", 38),
            Syntax::Binary => ("", 40),
            Syntax::Operational => ("EQUALITY caseIgnoreMatch ", 15),
        };
        let names = match self.second_name {
            "" => format!("'{}'", self.name),
            second_name => format!("( '{}' '{second_name}' )", self.name),
        };
        let usage = match self.syntax {
            Syntax::Operational => "NO-USER-MODIFICATION USAGE directoryOperation ",
            _ => "",
        };
        let oid = &self.oid;
        format!(
            "( {oid} NAME {names} {rules}SYNTAX 1.3.6.1.4.1.1466.115.121.1.{syntax_number} {usage})"
        )
    }
}

/// Returns the OID, the name, and the rest of the description of each object class.
pub(crate) fn object_classes() -> &'static [(&'static str, &'static str, &'static str)] {
    &[
        ("2.5.6.0", "top", "ABSTRACT MUST objectClass"),
        (
            "2.5.6.6",
            "person",
            "SUP top STRUCTURAL MUST ( sn $ cn ) MAY ( userPassword $ telephoneNumber $ seeAlso $ description )",
        ),
        (
            "2.5.6.7",
            "organizationalPerson",
            "SUP person STRUCTURAL MAY ( title $ facsimileTelephoneNumber $ street $ \
             postOfficeBox $ postalCode $ postalAddress $ physicalDeliveryOfficeName $ ou $ st $ l )",
        ),
        (
            "2.16.840.1.113730.3.2.2",
            "inetOrgPerson",
            "SUP organizationalPerson STRUCTURAL MAY ( businessCategory $ carLicense $ \
             departmentNumber $ displayName $ employeeNumber $ employeeType $ givenName $ homePhone $ \
             homePostalAddress $ initials $ jpegPhoto $ labeledURI $ mail $ manager $ mobile $ o $ \
             pager $ roomNumber $ secretary $ uid $ userCertificate $ preferredLanguage $ \
             userSMIMECertificate )",
        ),
        ("1.3.6.1.4.1.1466.101.120.111", "extensibleObject", "SUP top AUXILIARY"),
        ("0.9.2342.19200300.100.4.13", "domain", "SUP top STRUCTURAL MUST dc"),
        ("2.5.6.4", "organization", "SUP top STRUCTURAL MUST o"),
        ("2.5.6.5", "organizationalUnit", "SUP top STRUCTURAL MUST ou"),
        ("2.5.6.2", "country", "SUP top STRUCTURAL MUST c"),
        ("2.5.20.1", "subschema", "AUXILIARY MAY ( objectClasses $ attributeTypes )"),
    ]
}
