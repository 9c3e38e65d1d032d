//! The numbers of all calls. A number is never given to another call.
//!
//! A new call takes one line here, under the heading of its op-version, and one beside its types in [`crate::sent`].

use crate::OpVersion;

macro_rules! methods {
    ($([since $version:literal] $($number:literal: $name:ident,)*)*) => {
        /// A call, by the name of its request. As discriminants, two numbers that are the same do not compile.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u16)]
        pub enum Method {
            $($($name = $number,)*)*
        }

        impl Method {
            pub const ALL: &[Self] = &[$($(Self::$name,)*)*];

            pub const fn number(self) -> u16 {
                self as u16
            }

            pub const fn name(self) -> &'static str {
                match self {
                    $($(Self::$name => stringify!($name),)*)*
                }
            }

            /// The op-version that introduced it.
            pub const fn op_version(self) -> OpVersion {
                match self {
                    $($(Self::$name => OpVersion($version),)*)*
                }
            }
        }
    };
}

methods! {
    [since 1]
    // Bricks
    100: Append,
    101: Commit,
    102: Fence,
    103: Read,
    104: Changes,
    105: CatchUp,
    106: Ping,
    107: Claim,
    108: Unclaim,
    109: Repair,
    110: MapBlocks,
    190: DescribeDisk,
    570: Recode,
    573: MoveChangelog,
    574: FindChangelog,

    // The catalog
    191: ListClients,
    200: Propose,
    201: GetSite,
    202: Probe,
    203: MakeToken,
    204: Identify,
    205: Join,
    206: GetVolume,
    210: Lookup,
    211: GetStat,
    212: ListDirectory,
    213: GetXattr,
    214: ListXattrs,
    215: ListShards,
    216: NextShard,
    217: GetReserved,
    218: FindLock,
    220: Poll,
    221: Acquire,
    222: Release,
    223: HasWritten,
    224: Paused,
    225: Settled,
    226: StillOpen,
    230: GetRetention,
    231: ListDropped,
    232: Switch,
    233: Heartbeat,
    234: GetHealth,
    235: ListHoldings,
    240: TakeSnapshot,
    241: ListSnapshots,
    245: Redeem,
    246: Renew,
    247: ListHolders,
    259: Supersede,
    500: GetTask,
    501: DetachNode,
    502: HasLeft,
    520: FetchKey,
    521: WrapKey,
    522: CheckKey,
    530: Glance,
    550: ListQuotas,
    551: GetQuotas,
    552: IsCounting,
    553: ClaimRoom,
    554: TakeTurn,
    571: ListPolicies,
    572: GetPolicy,

    // Raft
    250: AppendEntries,
    251: Vote,
    252: InstallSnapshot,

    // Geo-replication
    260: CreateSession,
    261: ListSessions,
    262: WaitForSession,
    263: Job,
    264: FindSessions,
    265: DeleteSession,
    266: BeginSwitchover,
    267: HasSwitchedOver,
    268: FailBack,
    269: Verify,
    270: Tunnel,
    271: HashShard,
    280: GetStanding,
    281: GetStatus,
    282: ListDiverged,
    283: ListRepairs,
    284: GetDigests,
    300: PairSites,
    301: Greet,
    303: Log,
    304: SendShard,
    305: FinishCut,

    // The monitor
    400: GetReport,
    401: GetLayout,

    [since 2]
    // Raft
    253: InstallCheckedSnapshot,

    // Releases
    600: GetRelease,
    601: PollAs,
    602: ListReleases,
    603: RaiseSite,
    604: AskOtherSite,
    605: GetSiteRelease,
    606: GetOverview,

    // The catalog
    610: CompareState,
    611: FetchCatalog,
    612: GetCatalogHealth,
    613: CountReplies,

    // Nodes
    620: ListJobs,
    621: GetSiteKey,
}

/// Each request implements this for its number, so two of one name in different modules do not compile.
#[allow(dead_code, reason = "only a conflict of its impls matters")]
pub(crate) trait Taken {}

#[allow(dead_code, reason = "it only carries those impls")]
pub(crate) struct Number<const N: u16>;
