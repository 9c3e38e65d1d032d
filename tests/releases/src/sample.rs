//! One kept value, as a line of text: its label, its bytes, what they say, and any other form in which it is stored.

use std::fmt;

use data_encoding::HEXLOWER;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::reader::render;

#[derive(Debug, PartialEq, Eq)]
pub struct Sample {
    pub label: String,
    pub bytes: Vec<u8>,
    text: String,
    form: Option<String>,
}

impl Sample {
    pub fn of<T: Serialize + DeserializeOwned>(label: &str, value: &T, form: Option<String>) -> Result<Self, String> {
        let bytes = postcard::to_stdvec(value).map_err(|error| format!("it cannot be encoded: {error}"))?;
        let text = render::<T>(&bytes).map_err(|error| format!("it cannot be read back: {error}"))?;
        Ok(Self { label: label.to_owned(), bytes, text, form })
    }

    pub fn parse(line: &str) -> Option<Self> {
        let mut columns = line.split('\t');
        Some(Self {
            label: columns.next()?.to_owned(),
            bytes: HEXLOWER.decode(columns.next()?.as_bytes()).ok()?,
            text: columns.next()?.to_owned(),
            form: columns.next().map(str::to_owned),
        })
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\t{}\t{}", self.label, HEXLOWER.encode(&self.bytes), self.text)?;
        self.form.iter().try_for_each(|form| write!(f, "\t{form}"))
    }
}
