//! Gives out generations. Each is higher than all before it, in the whole site.

use shardvol_format::Generation;
use shardvol_format::catalog::NewGeneration;

use crate::Outcome;
use crate::context::Context;
use crate::store::{Store, own};

own! {
    GENERATION: () => Generation;
}

/// The first generation that has not been given out.
pub(crate) async fn horizon(store: &mut Store) -> Outcome<Generation> {
    Ok(Generation(store.get(GENERATION, &()).await?.unwrap_or_default().0 + 1))
}

pub(crate) async fn next_generation(store: &mut Store) -> Outcome<Generation> {
    let generation = horizon(store).await?;
    store.put(GENERATION, &(), &generation);
    Ok(generation)
}

/// Goes on as if `last` had been given out.
pub(crate) fn go_on_from(store: &mut Store, last: Generation) {
    store.put(GENERATION, &(), &last);
}

pub(crate) async fn new_generation(cx: &mut Context, _: NewGeneration) -> Outcome<Generation> {
    next_generation(&mut cx.store).await
}
