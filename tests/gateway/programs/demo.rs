//! The lines that the demo prints, pasted into a shell.

use crate::commands::{Demo, shell};
use crate::support::assert_contains;
use crate::support::client::save_document;

#[test]
fn nc_curl_and_lynx_work_as_printed() {
    let demo = Demo::start();
    let nc = shell(&demo.lines[1]).stdout;
    let curl = shell(&demo.lines[2]).stdout;
    assert_contains(&nc, "Hilltop observatory\n102:There were 4 matches");
    assert_eq!(curl.matches("<resourcedescriptor>").count(), 4, "{curl}");
    save_document(&curl);
    assert_contains(&shell(&format!("{} -dump", demo.lines[3])).stdout, "Given Name");
}
