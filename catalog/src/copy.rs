//! Sends a node's state and the end of its log to a node that mends itself. Both ends check every record.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use shardvol_format::sent::catalog::checks::{CatalogPart, FetchCatalog, Portion};
use shardvol_format::{decode, encode};
use shardvol_net::{Channel, Dialer};

use crate::Catalog;
use crate::alarm::Fault;
use crate::database::storage;
use crate::state::Outcome;
use crate::store::{Backing, walk};

/// Well below the limit of a message, which one record may exceed.
const PORTION: usize = 1 << 20;

pub(crate) async fn send(
    catalog: &Catalog,
    FetchCatalog { must_lead }: FetchCatalog,
    channel: &mut Channel,
) -> Outcome {
    let (view, applied) = if must_lead {
        catalog.leader().await?.state().await.view().await?
    } else if !catalog.dissenters().is_empty() || catalog.shared().support.is_disputed() {
        return Err(storage("its state differs from another node's, and no majority has decided"));
    } else {
        catalog.shared().state().await.view().await?
    };
    // The log may be purged beyond the view while that travels.
    let entries = catalog.consensus().entries_after(applied).await?;
    let mut pages = walk::pages(view);
    while let Some(page) = pages.try_next().await.inspect_err(|error| catalog.shared().alarm.raise(Fault::of(error)))? {
        send_part(channel, CatalogPart::Records(page)).await?;
    }
    send_part(channel, CatalogPart::Entries(entries)).await
}

async fn send_part(channel: &mut Channel, part: CatalogPart) -> Outcome {
    let mut rest = Bytes::from(encode(&part));
    while !rest.is_empty() {
        let bytes = rest.split_to(rest.len().min(PORTION));
        channel.send(&Outcome::Ok(Portion { bytes, is_last: rest.is_empty() })).await?;
    }
    Ok(())
}

async fn receive_part(channel: &mut Channel) -> Outcome<CatalogPart> {
    let mut whole = Vec::new();
    loop {
        let Portion { bytes, is_last } = channel.receive::<Outcome<Portion>>().await??;
        whole.extend_from_slice(&bytes);
        if is_last {
            return Ok(decode(&whole)?);
        }
    }
}

/// Puts the state of the node at `address` into `backing`, and returns the entries that follow it in that node's log.
pub async fn fetch(
    dialer: &Dialer,
    address: &str,
    call: FetchCatalog,
    backing: &mut dyn Backing,
) -> Outcome<Vec<Bytes>> {
    let mut channel = dialer.open(address, &call).await?;
    let mut entries = None;
    let pages = stream::try_unfold((&mut channel, &mut entries), |(channel, entries)| async move {
        match receive_part(channel).await? {
            CatalogPart::Records(page) => Ok(Some((page, (channel, entries)))),
            CatalogPart::Entries(last) => {
                *entries = Some(last);
                Ok(None)
            }
        }
    });
    backing.replace(pages.boxed()).await?;
    walk::verify(backing.view().await?).await?;
    entries.ok_or_else(|| storage("the copy is cut short"))
}
