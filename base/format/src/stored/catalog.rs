//! What the catalog logs and holds, as its clients see it too. A command's reply is kept for retries, so it is stored.

mod commands;
mod layout;
mod locks;
mod pools;
mod quota;
mod rights;
mod scrub;
mod session;
mod site;
mod snapshot;
mod staging;
mod tree;
mod trust;

pub use self::commands::*;
pub use self::layout::*;
pub use self::locks::*;
pub use self::pools::*;
pub use self::quota::*;
pub use self::rights::*;
pub use self::scrub::*;
pub use self::session::*;
pub use self::site::*;
pub use self::snapshot::*;
pub use self::staging::*;
pub use self::tree::*;
pub use self::trust::*;
