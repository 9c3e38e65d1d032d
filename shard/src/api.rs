//! The released interface: a volume's files by path.
//!
//! Programs outside this repository rely on all that is public here, so nothing of it may go or change. The work is
//! done in `client::paths`.

mod appender;
mod consistency;
mod file;
mod volume;

pub use self::appender::Appender;
pub use self::consistency::{Durability, Freshness};
pub use self::file::{File, Metadata};
pub use self::volume::Volume;
