//! Checks the qi double against a recording of the original server.

use crate::doubles::qi::Qi;

/// `NOMENGATE_QI_RECORDING` is a folder with `people.json` and `qi-transcript.txt`.
#[test]
#[ignore = "needs a recording that is not part of the project"]
fn the_double_answers_queries_as_the_original_did() {
    let folder = std::env::var("NOMENGATE_QI_RECORDING").unwrap();
    let read = |name: &str| std::fs::read_to_string(format!("{folder}/{name}")).unwrap();
    let transcript = read("qi-transcript.txt");
    let fields = transcript.lines().filter_map(|line| {
        let (name, properties) =
            line.strip_prefix("S: -200:")?.split_once(':')?.1.split_once(":max ")?;
        Some((name.to_owned(), properties.to_owned()))
    });
    let qi = Qi {
        fields: fields.collect(),
        entries: serde_json::from_str(&read("people.json")).unwrap(),
    };
    let blocks: Vec<&str> =
        transcript.split("\n\n").filter(|block| block.starts_with("C: query")).collect();
    assert!(blocks.len() > 50);
    for block in blocks {
        let recorded: String = block
            .lines()
            .filter_map(|line| Some(line.strip_prefix("S: ")?.to_owned() + "\n"))
            .collect();
        let request = &block.lines().next().unwrap()[3..];
        assert_eq!(qi.reply(request), recorded, "{request}");
    }
}
