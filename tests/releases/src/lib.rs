//! Checks today's types against the bytes that each release wrote, and writes those of a new release.
//!
//! Only tests use this crate. It knows none of shardvol's types, so any crate's own tests can use it.

mod maker;
mod reader;
mod sample;
mod trace;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::maker::Maker;
pub use crate::sample::Sample;

/// The number of a new release, if the tests have been asked to write what is kept of it.
pub fn new_release() -> Option<u32> {
    std::env::var("SHARDVOL_NEW_RELEASE").ok().map(|number| number.parse().expect("a release has a number"))
}

/// The folder of the release with this number.
pub fn folder(release: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(release.to_string())
}

/// The folders of all releases, oldest first.
pub fn folders() -> Vec<PathBuf> {
    (1..).map(folder).take_while(|folder| folder.is_dir()).collect()
}

/// All samples that a release has written.
pub fn samples(release: u32) -> Vec<Sample> {
    let files = fs::read_dir(folder(release).join("bytes")).expect("a release keeps bytes");
    files.flat_map(|file| read(&file.expect("the folder can be listed").path())).collect()
}

/// Any value of a type.
pub fn made_up<T: DeserializeOwned>() -> T {
    Maker::default().one()
}

/// Values of a type, among which every variant occurs.
pub fn all_made_up<T: DeserializeOwned>() -> Vec<T> {
    Maker::default().all()
}

fn read(path: &Path) -> Vec<Sample> {
    let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let parse = |line| Sample::parse(line).unwrap_or_else(|| panic!("{} has a bad line: {line}", path.display()));
    text.lines().map(parse).collect()
}

type Make = Box<dyn Fn(&mut Maker) -> Vec<Result<Sample, String>>>;
type Rewrite = Box<dyn Fn(&[u8]) -> Result<Sample, String>>;

/// Today's type for each label of one file of samples.
#[derive(Default)]
pub struct Types {
    makers: Vec<Make>,
    rewriters: BTreeMap<String, Rewrite>,
}

impl Types {
    /// Says that what has this label is a `T` in postcard.
    pub fn add<T: Serialize + DeserializeOwned + 'static>(&mut self, label: &str) {
        self.insert::<T>(label, |_| None);
    }

    /// The same for a value that is stored in another form, such as a key. `form` gives that as one line.
    pub fn add_with_form<T: Serialize + DeserializeOwned + 'static>(
        &mut self,
        label: &str,
        form: impl Fn(&T) -> String + Clone + 'static,
    ) {
        self.insert(label, move |value| Some(form(value)));
    }

    /// The request, the reply and the error of a method.
    pub fn add_call<Request, Reply, Error>(&mut self, method: u16)
    where
        Request: Serialize + DeserializeOwned + 'static,
        Reply: Serialize + DeserializeOwned + 'static,
        Error: Serialize + DeserializeOwned + 'static,
    {
        self.add::<Request>(&format!("method {method} request"));
        self.add::<Reply>(&format!("method {method} reply"));
        self.add::<Error>(&format!("method {method} error"));
    }

    fn insert<T: Serialize + DeserializeOwned + 'static>(
        &mut self,
        label: &str,
        form: impl Fn(&T) -> Option<String> + Clone + 'static,
    ) {
        let own_label = label.to_owned();
        let sample = move |value: &T| Sample::of(&own_label, value, form(value));
        let make_sample = sample.clone();
        self.makers.push(Box::new(move |maker| maker.all().iter().map(&make_sample).collect()));
        let rewrite = move |bytes: &[u8]| match postcard::from_bytes(bytes) {
            Ok(value) => sample(&value),
            Err(error) => Err(format!("it cannot be decoded: {error}")),
        };
        let earlier = self.rewriters.insert(label.to_owned(), Box::new(rewrite));
        assert!(earlier.is_none(), "two types have the label '{label}'");
    }

    /// Panics unless each sample in `bytes/NAME.tsv` of each release reads and is written today as it was then.
    pub fn check(&self, name: &str) {
        let file = format!("bytes/{name}.tsv");
        if let Some(release) = new_release() {
            self.write(&folder(release).join(&file));
        }
        let paths = folders().into_iter().map(|folder| folder.join(&file));
        let samples: Vec<_> = paths.filter(|path| path.exists()).flat_map(|path| read(&path)).collect();
        assert!(!samples.is_empty(), "no release has {file}");
        let changes: Vec<_> = samples.iter().filter_map(|sample| self.change_of(sample)).collect();
        assert!(
            changes.is_empty(),
            "a released type never changes, but {} samples in {file} have. The first:\n{}",
            changes.len(),
            changes[..changes.len().min(3)].join("\n")
        );
    }

    fn change_of(&self, kept: &Sample) -> Option<String> {
        let today = match self.rewriters.get(&kept.label).map(|rewrite| rewrite(&kept.bytes)) {
            Some(Ok(sample)) if sample == *kept => return None,
            Some(Ok(sample)) => sample.to_string(),
            Some(Err(cause)) => cause,
            None => "no type has this label".to_owned(),
        };
        Some(format!("released: {kept}\n   today: {today}"))
    }

    fn samples(&self) -> Vec<Sample> {
        let mut maker = Maker::default();
        let samples = self.makers.iter().flat_map(|make| make(&mut maker));
        samples.map(|sample| sample.expect("a made-up value has a sample")).collect()
    }

    /// It never replaces what a release has written.
    fn write(&self, path: &Path) {
        let text: String = self.samples().iter().map(|sample| format!("{sample}\n")).collect();
        fs::create_dir_all(path.parent().expect("it lies in a release's folder"))
            .and_then(|()| File::create_new(path)?.write_all(text.as_bytes()))
            .unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    }
}

#[cfg(test)]
mod tests;
