//! Who is calling, as a certificate says it: a role, and for a holder also rights and an end.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{HolderId, InvitationId, SessionId, Timestamp, VolumeId};

/// What the owner of a certificate is to the site that issued it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Node,
    /// Uses and administers all of the site's volumes.
    Admin,
    /// Uses the volumes that its certificate names.
    Client,
    /// May redeem one token, and nothing else.
    Invited(InvitationId),
    /// The other end of one session.
    Remote(SessionId),
}

impl Role {
    pub fn is_node(self) -> bool {
        self == Self::Node
    }

    /// Whether it may use any volume at all. A handler must go on to check which.
    pub fn is_member(self) -> bool {
        self.is_admin() || self == Self::Client
    }

    /// Whether it may see and change the whole site.
    pub fn is_admin(self) -> bool {
        matches!(self, Self::Node | Self::Admin)
    }

    pub fn invitation(self) -> Option<InvitationId> {
        if let Self::Invited(id) = self { Some(id) } else { None }
    }

    /// The common name in its certificates.
    pub fn name(self) -> String {
        match self {
            Self::Node => "node".to_owned(),
            Self::Admin => "admin".to_owned(),
            Self::Client => "client".to_owned(),
            Self::Invited(id) => format!("invited {id}"),
            Self::Remote(id) => format!("remote {id}"),
        }
    }

    fn named(name: &str) -> Option<Self> {
        match name.split_once(' ').unwrap_or((name, "")) {
            ("node", "") => Some(Self::Node),
            ("admin", "") => Some(Self::Admin),
            ("client", "") => Some(Self::Client),
            ("invited", id) => Some(Self::Invited(InvitationId(id.parse().ok()?))),
            ("remote", id) => Some(Self::Remote(SessionId(id.parse().ok()?))),
            _ => None,
        }
    }
}

/// What a client may do with a volume. The greater includes the lesser.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Right {
    Read,
    Write,
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Read { "ro" } else { "rw" })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Admin,
    Volumes(BTreeMap<VolumeId, Right>),
}

/// What the certificate of an administrator or a client says. It can be renewed and revoked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    pub holder: HolderId,
    pub access: Access,
    /// For how many seconds each certificate is valid.
    pub life: u64,
    pub expires: Timestamp,
}

impl Pass {
    pub fn role(&self) -> Role {
        if self.access == Access::Admin { Role::Admin } else { Role::Client }
    }

    /// When half of its life is over.
    pub fn due(&self) -> Timestamp {
        Timestamp { seconds: self.expires.seconds.saturating_sub_unsigned(self.life / 2), nanos: 0 }
    }

    /// The organisational unit in its certificates: the holder, the life, and each volume with its right.
    pub fn unit(&self) -> String {
        let mut words = vec![self.holder.to_string(), self.life.to_string()];
        if let Access::Volumes(volumes) = &self.access {
            words.extend(volumes.iter().map(|(volume, right)| format!("{volume}:{right}")));
        }
        words.join(" ")
    }

    fn of(role: Role, unit: &str, expires: Timestamp) -> Option<Self> {
        let mut words = unit.split(' ');
        let (holder, life) = (HolderId(words.next()?.parse().ok()?), words.next()?.parse().ok()?);
        let granted = |word: &str| {
            let (volume, right) = word.split_once(':')?;
            let right = [Right::Read, Right::Write].into_iter().find(|known| known.to_string() == right)?;
            Some((VolumeId::from_slice(volume.parse::<uuid::Uuid>().ok()?.as_bytes())?, right))
        };
        let access = if role == Role::Admin {
            Access::Admin
        } else {
            Access::Volumes(words.map(granted).collect::<Option<_>>()?)
        };
        Some(Self { holder, access, life, expires })
    }
}

/// An Ed25519 key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

#[derive(Clone, Debug)]
pub struct Caller {
    pub role: Role,
    pub pass: Option<Pass>,
    pub key: PublicKey,
    /// Where its connection began.
    pub address: String,
}

impl From<Role> for Caller {
    fn from(role: Role) -> Self {
        Self { role, pass: None, key: PublicKey::default(), address: String::new() }
    }
}

impl Caller {
    /// It does not check the signature.
    pub fn of(certificate: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
        let role = Role::named(certificate.subject().iter_common_name().next()?.as_str().ok()?)?;
        let expires = Timestamp { seconds: certificate.validity().not_after.timestamp(), nanos: 0 };
        let pass = match certificate.subject().iter_organizational_unit().next() {
            Some(unit) => Some(Pass::of(role, unit.as_str().ok()?, expires)?),
            None => None,
        };
        let key = PublicKey(certificate.public_key().subject_public_key.data[..].try_into().ok()?);
        Some(Self { role, pass, key, address: String::new() })
    }

    pub fn holder(&self) -> Option<HolderId> {
        self.pass.as_ref().map(|pass| pass.holder)
    }

    /// Whether it has `right` to a volume that `fits`.
    pub fn may(&self, right: Right, fits: impl Fn(VolumeId) -> bool) -> bool {
        match self.pass.as_ref().map(|pass| &pass.access) {
            Some(Access::Volumes(volumes)) => volumes.iter().any(|(volume, given)| *given >= right && fits(*volume)),
            _ => self.role.is_admin(),
        }
    }
}
