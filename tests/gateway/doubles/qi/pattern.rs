//! Wildcard matching on bytes. Only ASCII letters are folded, `+` is an ordinary byte, and there is
//! no escape.

pub(super) const WILDCARDS: [char; 4] = ['*', '?', '[', ']'];

/// Returns whether the pattern matches the whole text.
pub(super) fn matches(pattern: &[u8], text: &[u8]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        ([b'*'], _) => true,
        // A star that is not last leaves at least one byte over, so `a**` does not match "a".
        ([b'*', rest @ ..], _) => (0..text.len()).any(|skip| matches(rest, &text[skip..])),
        (_, []) => false,
        ([b'?', rest @ ..], [_, text @ ..]) => matches(rest, text),
        ([b'[', rest @ ..], [byte, text @ ..]) => {
            let Some(end) = rest.iter().position(|member| *member == b']') else { return false };
            set_contains(&rest[..end], byte.to_ascii_lowercase()) && matches(&rest[end + 1..], text)
        }
        ([wanted, rest @ ..], [byte, text @ ..]) => {
            wanted.eq_ignore_ascii_case(byte) && matches(rest, text)
        }
    }
}

/// Tests a byte against what stands between brackets. The set is not folded, so a capital in it
/// matches nothing. Ranges compare bytes as signed numbers.
fn set_contains(set: &[u8], byte: u8) -> bool {
    let mut previous: Option<u8> = None;
    for (position, written) in set.iter().enumerate() {
        let mut member = *written;
        if member == b'-' {
            let next = set.get(position + 1).copied();
            let high = next.unwrap_or(b']') as i8;
            if previous.is_some_and(|low| (low as i8..=high).contains(&(byte as i8))) {
                return true;
            }
            member = next.unwrap_or(b'-');
        }
        if member == byte {
            return true;
        }
        previous = Some(member);
    }
    false
}
