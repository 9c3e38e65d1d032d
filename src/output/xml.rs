//! `--xml`: Gluster's `cliOutput` documents.

use std::fmt::Display;
use std::io;

use quick_xml::Writer;
use quick_xml::events::{BytesEnd, BytesStart, BytesText, Event};
use shardvol_format::catalog::CatalogError;

const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8" standalone="yes"?>"#;
/// Gluster's error numbers: for any failure, and for `volume info` of a volume that does not exist.
const FAILED: u32 = 30800;
const NO_VOLUME: u32 = 30806;

pub struct Element {
    name: &'static str,
    attribute: Option<(&'static str, String)>,
    text: String,
    children: Vec<Self>,
}

impl Element {
    pub fn new(name: &'static str) -> Self {
        Self::leaf(name, "")
    }

    /// XML has no way to write most control characters, which a path may hold.
    pub fn leaf(name: &'static str, text: impl Display) -> Self {
        let is_barred = |c: char| (c < ' ' && c != '\n' && c != '\t') || c == '\u{fffe}' || c == '\u{ffff}';
        Self { name, attribute: None, text: text.to_string().replace(is_barred, "\u{fffd}"), children: Vec::new() }
    }

    pub fn attribute(self, name: &'static str, value: impl Display) -> Self {
        Self { attribute: Some((name, value.to_string())), ..self }
    }

    /// Adds a child that holds only text.
    pub fn field(self, name: &'static str, text: impl Display) -> Self {
        self.child(Self::leaf(name, text))
    }

    pub fn child(self, child: Self) -> Self {
        self.children([child])
    }

    pub fn children(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children);
        self
    }

    /// The document of a command that has succeeded with this result.
    pub fn document(self) -> String {
        render(&envelope(0, "").child(self))
    }

    fn write(&self, writer: &mut Writer<Vec<u8>>) -> io::Result<()> {
        let attributes = self.attribute.iter().map(|(name, value)| (*name, value.as_str()));
        let start = BytesStart::new(self.name).with_attributes(attributes);
        if self.text.is_empty() && self.children.is_empty() {
            return writer.write_event(Event::Empty(start));
        }
        writer.write_event(Event::Start(start))?;
        if !self.text.is_empty() {
            writer.write_event(Event::Text(BytesText::new(&self.text)))?;
        }
        self.children.iter().try_for_each(|child| child.write(writer))?;
        writer.write_event(Event::End(BytesEnd::new(self.name)))
    }
}

fn envelope(number: u32, cause: &str) -> Element {
    Element::new("cliOutput").field("opRet", -i32::from(number != 0)).field("opErrno", number).field("opErrstr", cause)
}

fn render(root: &Element) -> String {
    let mut writer = Writer::new_with_indent(Vec::new(), b' ', 2);
    let _memory_takes_every_write = root.write(&mut writer);
    format!("{DECLARATION}\n{}", String::from_utf8_lossy(&writer.into_inner()))
}

/// Puts the text of a command that has no elements of its own into a document.
pub fn complete(operation: &str, text: String) -> String {
    if text.starts_with(DECLARATION) {
        return text;
    }
    render(&envelope(0, "").field("cliOp", operation).field("output", text))
}

pub fn failure(operation: &str, error: &anyhow::Error) -> String {
    let cause = super::explain(error);
    render(&if operation == "volInfo" {
        let is_missing = matches!(error.downcast_ref(), Some(CatalogError::NoVolume { .. }));
        let none = Element::new("volInfo").child(Element::new("volumes").field("count", 0));
        envelope(if is_missing { NO_VOLUME } else { FAILED }, &cause).child(none)
    } else {
        envelope(FAILED, &cause).field("cliOp", operation).field("output", &cause)
    })
}
