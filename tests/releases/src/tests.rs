//! Changes types in each way that must be noticed, and in those that are allowed.

use serde::Deserialize;

use super::*;

fn types_of<T: Serialize + DeserializeOwned + 'static>() -> Types {
    let mut types = Types::default();
    types.add::<T>("it");
    types
}

fn is_noticed<Old, New>() -> bool
where
    Old: Serialize + DeserializeOwned + 'static,
    New: Serialize + DeserializeOwned + 'static,
{
    let kept = types_of::<Old>().samples().into_iter().map(|sample| Sample::parse(&sample.to_string()).unwrap());
    kept.into_iter().any(|sample| types_of::<New>().change_of(&sample).is_some())
}

macro_rules! types {
    ($($item:item)*) => {$(#[derive(Serialize, Deserialize)] $item)*};
}

types! {
    struct Pair { first: u32, second: u32 }
    struct Renamed { first: u32, second: u32 }
    struct Swapped { second: u32, first: u32 }
    struct Wider { first: u32, second: u64 }
    struct Longer { first: u32, second: u32, third: Option<u32> }
    struct Shorter { first: u32 }
    enum Colour { Red, Green }
    enum Reordered { Green, Red }
    enum Appended { Red, Green, Blue }
    enum Commands { AddNode(u32), Paint(Option<Vec<Colour>>) }
    enum MoreCommands { AddNode(u32), Paint(Option<Vec<Colour>>), Wipe }
    enum InsertedCommand { AddNode(u32), Wipe, Paint(Option<Vec<Colour>>) }
    enum DeepChange { AddNode(u32), Paint(Option<Vec<Appended>>) }
    enum Never {}
    enum Tree { Leaf(Colour), Branch(Box<Tree>, Result<Result<Never, Colour>, Commands>) }
}

#[test]
fn a_changed_field_is_noticed_and_a_renamed_type_is_not() {
    assert!(is_noticed::<Pair, Swapped>());
    assert!(is_noticed::<Pair, Wider>());
    assert!(is_noticed::<Pair, Longer>());
    assert!(is_noticed::<Pair, Shorter>());
    assert!(!is_noticed::<Pair, Renamed>());
}

#[test]
fn only_the_commands_may_gain_a_variant_and_only_at_their_end() {
    assert!(is_noticed::<Colour, Reordered>());
    assert!(is_noticed::<Colour, Appended>());
    assert!(is_noticed::<Commands, InsertedCommand>());
    assert!(is_noticed::<Commands, DeepChange>());
    assert!(!is_noticed::<Commands, MoreCommands>());
}

#[test]
fn a_label_that_has_lost_its_type_is_noticed() {
    assert!(Types::default().change_of(&types_of::<Pair>().samples()[0]).is_some());
}

#[test]
fn every_variant_occurs_however_deep_it_lies() {
    let text: String = types_of::<Tree>().samples().iter().map(Sample::to_string).collect();
    for variant in ["Leaf#0/2", "Branch#1/2", "Red#0/2", "Green#1/2", "Ok#0/2(Err#1/2", "AddNode#0", "Paint#1"] {
        assert!(text.contains(variant), "{variant} is not in {text}");
    }
}
