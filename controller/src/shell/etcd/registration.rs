//! Keeping this instance's record in etcd, under a lease that ends with the process.

use std::time::Duration;

use anyhow::Result;
use etcd_client::{
    Client, Compare, CompareOp::Equal, KeyValue, LeaseGrantOptions, PutOptions, Txn, TxnOp,
};
use tokio::time::sleep;
use tracing::warn;

use super::{Store, connection::ask};
use crate::state::{Change, Instance};

/// In seconds.
const LEASE: i64 = 5;
const RENEW: Duration = Duration::from_millis(500);

impl Store<'_> {
    pub(super) async fn stay_registered(&self, mut client: Client) -> Result<()> {
        let mut has_warned = false;
        loop {
            let name =
                self.shared.read(|controller| controller.context().membership.name().clone());
            let ours = Change::Instance(name.clone(), Some(self.registration.clone()));
            // Only a quorum can answer this, so it also shows when that is lost.
            let found = ask(client.get(self.key(&ours.key()), None)).await?;
            let holder = found
                .kvs()
                .first()
                .and_then(|pair| serde_json::from_slice::<Instance>(pair.value()).ok());
            match holder {
                Some(holder) if holder == self.registration => {
                    _ = ask(client.lease_keep_alive(self.lease)).await?
                }
                // Whoever had our address is dead, or we could not have bound it.
                Some(holder) if holder.address != self.registration.address => {
                    if !std::mem::replace(&mut has_warned, true) {
                        warn!(
                            "the instance at {} has the name {name}; waiting for its lease \
                             to end, as it will if that was an earlier run",
                            holder.address
                        );
                    }
                }
                _ => {
                    if ask(client.lease_time_to_live(self.lease, None)).await?.ttl() < 0 {
                        ask(client.lease_grant(
                            LEASE,
                            Some(LeaseGrantOptions::new().with_id(self.lease)),
                        ))
                        .await?;
                    }
                    let key = self.key(&ours.key());
                    let revision = found.kvs().first().map_or(0, KeyValue::mod_revision);
                    let put = TxnOp::put(
                        key.clone(),
                        ours.value().unwrap_or_default(),
                        Some(PutOptions::new().with_lease(self.lease)),
                    );
                    ask(client.txn(
                        Txn::new()
                            .when([Compare::mod_revision(key, Equal, revision)])
                            .and_then([put]),
                    ))
                    .await?;
                }
            }
            sleep(RENEW).await;
        }
    }
}
