//! Reads what `--xml` prints.

use std::collections::BTreeMap;

use quick_xml::Reader;
use quick_xml::events::Event;

/// The texts of a document's elements and attributes, by their paths below `cliOutput`.
pub fn read_xml(document: &str) -> BTreeMap<String, Vec<String>> {
    let (mut reader, mut path, mut found) = (Reader::from_str(document), Vec::new(), BTreeMap::<_, Vec<_>>::new());
    reader.config_mut().expand_empty_elements = true;
    loop {
        match reader.read_event().unwrap() {
            Event::Start(start) => {
                path.push(String::from_utf8(start.name().0.to_vec()).unwrap());
                assert_eq!(path[0], "cliOutput");
                found.entry(path[1..].join("/")).or_default().push(String::new());
                for attribute in start.attributes().map(Result::unwrap) {
                    let name = format!("{}/@{}", path[1..].join("/"), String::from_utf8_lossy(attribute.key.0));
                    found.entry(name).or_default().push(String::from_utf8(attribute.value.to_vec()).unwrap());
                }
            }
            Event::Text(text) if !path.is_empty() => {
                let texts = found.get_mut(&path[1..].join("/")).unwrap();
                texts.last_mut().unwrap().push_str(text.decode().unwrap().trim());
            }
            Event::End(_) => drop(path.pop()),
            Event::Eof => return found,
            _ => {}
        }
    }
}
