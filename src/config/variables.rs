//! Replaces `${NAME}` and `${NAME:-default}` in an address with environment variables.

/// The reason why a text's variables could not be replaced.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum VariableError {
    #[error("the environment variable `{0}` is not set, or is empty")]
    Unset(String),
    #[error("a `${{` is not followed by a name and a `}}`")]
    Malformed,
}

/// Replaces each variable with what `lookup` gives. As in a shell, an empty one takes its default.
pub(super) fn expand(
    text: &str,
    lookup: impl Fn(&str) -> Option<String>,
) -> Result<String, VariableError> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        let (reference, after) = after.split_once('}').ok_or(VariableError::Malformed)?;
        let (name, default) = match reference.split_once(":-") {
            Some((name, default)) => (name, Some(default.to_owned())),
            None => (reference, None),
        };
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err(VariableError::Malformed);
        }
        let value = lookup(name).filter(|value| !value.is_empty()).or(default);
        expanded += before;
        expanded += &value.ok_or_else(|| VariableError::Unset(name.to_owned()))?;
        rest = after;
    }
    Ok(expanded + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_that_is_unset_or_empty_takes_its_default() {
        let lookup = |name: &str| match name {
            "HOST" => Some("${PORT}".to_owned()),
            "EMPTY" => Some(String::new()),
            _ => None,
        };
        assert_eq!(
            expand("${HOST:-h}:${PORT:-1}${EMPTY:-05}/$x", lookup).unwrap(),
            "${PORT}:105/$x"
        );
        assert_eq!(expand("${PORT}", lookup), Err(VariableError::Unset("PORT".to_owned())));
        for malformed in ["${HOST", "${}", "${HOST-h}"] {
            assert_eq!(expand(malformed, lookup), Err(VariableError::Malformed));
        }
    }
}
