//! The import order of docs/architecture.md.

use std::path::{Path, PathBuf};

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] })
        .filter(|path| path.extension().is_some_and(|extension| extension == "rs"))
        .collect()
}

#[test]
fn a_module_imports_only_from_rows_below_its_own() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = std::fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    let rows: Vec<&str> = page
        .split("## Modules")
        .nth(1)
        .unwrap()
        .lines()
        .skip_while(|line| !line.starts_with("| `"))
        .map_while(|line| line.split('|').nth(1))
        .collect();
    let row_of = |module: &str| {
        rows.iter()
            .position(|row| row.split(['`', '/']).any(|name| name == module))
            .unwrap_or_else(|| panic!("{module} is not in the table"))
    };
    for folder in std::fs::read_dir(root.join("src"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
    {
        let module = folder.file_name().unwrap().to_str().unwrap();
        for file in sources(&folder) {
            for rest in std::fs::read_to_string(&file).unwrap().split("crate::").skip(1) {
                let used =
                    rest.split(|c: char| !c.is_ascii_alphabetic() && c != '_').next().unwrap();
                assert!(
                    used == module || row_of(used) > row_of(module),
                    "{} uses {used}",
                    file.display()
                );
            }
        }
    }
}
