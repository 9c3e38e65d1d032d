//! The calls that the catalog answers, and its refusals.

mod calls;
pub mod checks;
mod encryption;
mod error;
mod health;
mod layout;
mod pools;
mod quota;
mod site;
mod trust;

pub use self::calls::*;
pub use self::encryption::*;
pub use self::error::*;
pub use self::health::*;
pub use self::layout::*;
pub use self::pools::*;
pub use self::quota::*;
pub use self::site::*;
pub use self::trust::*;
