//! The tags and lengths of BER, with which messages are framed and checked before a codec sees them.

pub(crate) const INTEGER: u8 = 0x02;
pub(crate) const OCTETS: u8 = 0x04;
pub(crate) const SEQUENCE: u8 = 0x30;
pub(super) const SET: u8 = 0x31;
/// One message may have this many elements. Decoding takes up to 100 bytes of memory for each, though
/// an element may be only two bytes long.
pub(crate) const MAX_ELEMENTS: usize = 250_000;

/// This is a BER element's tag and content.
pub(crate) type Element<'a> = (u8, &'a [u8]);

/// Returns the lengths of an element's header and content. The inner `None` means that more bytes
/// are needed, and the outer one that the header is malformed.
pub(crate) fn lengths(bytes: &[u8]) -> Option<Option<(usize, usize)>> {
    match *bytes {
        [tag, ..] if tag & 0x1f == 0x1f => None,
        [_, short @ ..=0x7f, ..] => Some(Some((2, short.into()))),
        [_, long @ 0x81..=0x84, ref rest @ ..] => {
            Some(rest.get(..usize::from(long & 7)).map(|digits| {
                (
                    2 + digits.len(),
                    digits.iter().fold(0, |length, digit| length << 8 | usize::from(*digit)),
                )
            }))
        }
        [_, _, ..] => None,
        _ => Some(None),
    }
}

/// Splits bytes into whole elements, or gives `None` if they are malformed.
pub(crate) fn elements(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut all = Vec::new();
    while let Some(tag) = bytes.first() {
        let (header, length) = lengths(bytes)??;
        let (content, rest) = bytes[header..].split_at_checked(length)?;
        all.push((*tag, content));
        if all.len() > MAX_ELEMENTS {
            return None;
        }
        bytes = rest;
    }
    Some(all)
}

/// Counts the elements at all depths, or gives `None` if they are malformed or nested too deeply.
pub(crate) fn count(bytes: &[u8], max_depth: usize) -> Option<usize> {
    if max_depth == 0 {
        return None;
    }
    let mut total = 0;
    for (tag, content) in elements(bytes)? {
        let is_constructed = tag & 0x20 != 0;
        total += 1;
        if is_constructed {
            total += count(content, max_depth - 1)?;
        }
    }
    Some(total)
}

/// Appends an element, whose content `write_content` appends.
pub(crate) fn write_nested(out: &mut Vec<u8>, tag: u8, write_content: impl FnOnce(&mut Vec<u8>)) {
    out.extend([tag, 0]);
    let start = out.len();
    write_content(out);
    let length = out.len() - start;
    if let Ok(short @ ..=0x7f) = u8::try_from(length) {
        out[start - 1] = short;
        return;
    }
    let digits = length.to_be_bytes();
    let digits = &digits[length.leading_zeros() as usize / 8..];
    out[start - 1] = 0x80 | digits.len() as u8;
    out.splice(start..start, digits.iter().copied());
}

pub(crate) fn write_octets(out: &mut Vec<u8>, bytes: &[u8]) {
    write_nested(out, OCTETS, |out| out.extend_from_slice(bytes));
}

pub(crate) fn write_integer(out: &mut Vec<u8>, number: u32) {
    // One more bit is needed for the sign.
    let unused_bytes = (u64::from(number).leading_zeros() as usize - 1) / 8;
    write_nested(out, INTEGER, |out| out.extend(&u64::from(number).to_be_bytes()[unused_bytes..]));
}
