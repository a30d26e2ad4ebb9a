//! Talking to one of etcd's members at a time.

mod connection;
mod registration;

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use etcd_client::{
    Compare, CompareOp::Equal, EventType, GetOptions, KeyValue, KvClient, Txn, TxnOp,
    TxnOpResponse, WatchOptions, WatchStream,
};
use tokio::{sync::mpsc::UnboundedReceiver, time::sleep};
use tracing::warn;

use self::connection::{Refused, ask, connect, within};
use super::shared::Shared;
use crate::{
    config,
    messages::{
        self,
        cluster::{Input, Record, Transaction},
    },
    state::{Change, Instance, Setting},
};

/// etcd builds each reply in its memory, so the records are read this many at a time.
const PAGE_LEN: i64 = 2000;
const PAGE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_REPLY_LEN: usize = 1 << 30;
const REDIAL: Duration = Duration::from_millis(50);
/// A member that answers with a refusal will not change its mind soon.
const REDIAL_REFUSED: Duration = Duration::from_millis(500);
const PROBE_INTERVAL: Duration = Duration::from_secs(2);

struct Store<'a> {
    shared: &'a Shared,
    settings: &'a config::Cluster,
    registration: Instance,
    /// It outlives a connection, as the lease does.
    lease: i64,
}

pub async fn run(
    shared: &Shared,
    settings: &config::Cluster,
    registration: Instance,
    mut commits: UnboundedReceiver<Vec<Transaction>>,
) {
    let lease = (registration.incarnation >> 1 | 1) as i64;
    let store = Store { shared, settings, registration, lease };
    for url in settings.etcd.iter().cycle() {
        let Err(error) = store.follow(url, &mut commits).await else { continue };
        store.tell(Input::StoreLost(format!("{url}: {error:#}")));
        // The controller has written those off.
        while commits.try_recv().is_ok() {}
        sleep(if error.is::<Refused>() { REDIAL_REFUSED } else { REDIAL }).await;
    }
}

/// The first key after all that begin with `prefix`, which ends in a slash.
fn end_of(prefix: &str) -> String {
    format!("{}0", prefix.strip_suffix('/').unwrap_or(prefix))
}

impl Store<'_> {
    fn tell(&self, input: Input) {
        self.shared.handle(messages::Input::Cluster(input));
    }

    fn key(&self, key: &str) -> String {
        format!("{}{key}", self.settings.prefix)
    }

    fn record(&self, pair: &KeyValue, exists: bool) -> Record {
        let key = String::from_utf8_lossy(
            pair.key().strip_prefix(self.settings.prefix.as_bytes()).unwrap_or_default(),
        )
        .into();
        Record {
            key,
            value: exists.then(|| String::from_utf8_lossy(pair.value()).into()),
            revision: pair.mod_revision(),
        }
    }

    async fn follow(
        &self,
        url: &str,
        commits: &mut UnboundedReceiver<Vec<Transaction>>,
    ) -> Result<()> {
        let mut client =
            connect(url, self.settings, self.shared.credentials().etcd.clone()).await?;
        let mut kv = client.kv_client().max_decoding_message_size(MAX_REPLY_LEN);
        // A member without a quorum is found out sooner by a small request.
        if let Err(error) = self.probe(&mut kv).await {
            if error.is::<Refused>() {
                // An etcd that is full still renews leases, but grants no new one.
                _ = ask(client.lease_keep_alive(self.lease)).await;
            }
            return Err(error);
        }
        let (revision, records) = self.load_and_repair(&mut kv).await?;
        let options = WatchOptions::new().with_prefix().with_start_revision(revision + 1);
        let mut watches = client.watch_client().max_decoding_message_size(MAX_REPLY_LEN);
        let changes = ask(watches.watch(self.key(""), Some(options))).await?;
        self.tell(Input::Snapshot(revision, records));
        if !self.shared.read(|controller| controller.context().membership.is_store_reachable()) {
            // Its format is not ours, and we are about to end.
            std::future::pending::<()>().await;
        }
        tokio::try_join!(
            self.watch(changes),
            self.keep_probing(kv.clone()),
            self.commit(kv, commits),
            self.stay_registered(client)
        )
        .map(drop)
    }

    /// Asks whether a write would be taken, and writes nothing. etcd checks its quota and the
    /// user's permissions against both branches of a transaction, whichever is taken.
    async fn probe(&self, kv: &mut KvClient) -> Result<()> {
        let never = Compare::mod_revision(self.key(""), Equal, -1);
        let write = TxnOp::put(self.key(""), "", None);
        ask(kv.txn(Txn::new().when([never]).and_then([write]))).await.map(drop)
    }

    /// So that a full quota shows before a failover needs to write.
    async fn keep_probing(&self, mut kv: KvClient) -> Result<()> {
        loop {
            sleep(PROBE_INTERVAL).await;
            self.probe(&mut kv).await?;
        }
    }

    /// All records, as of the revision of the first page.
    async fn load(&self, kv: &mut KvClient) -> Result<(i64, Vec<Record>)> {
        let mut records = Vec::new();
        let mut from = self.key("").into_bytes();
        // To etcd, zero means its latest.
        let mut revision = 0;
        loop {
            let options = GetOptions::new().with_range(end_of(&self.settings.prefix));
            let options = options.with_limit(PAGE_LEN).with_revision(revision);
            let page = within(PAGE_TIMEOUT, kv.get(from, Some(options))).await?;
            if revision == 0 {
                revision = page.header().context("its reply has no revision")?.revision();
            }
            records.extend(page.kvs().iter().map(|pair| self.record(pair, true)));
            match page.kvs().last().filter(|_| page.more()) {
                Some(last) => from = [last.key(), &[0]].concat(),
                None => return Ok((revision, records)),
            }
        }
    }

    async fn load_and_repair(&self, kv: &mut KvClient) -> Result<(i64, Vec<Record>)> {
        loop {
            let (revision, records) = self.load(kv).await?;
            let repairs = self.shared.read(|controller| controller.repairs(revision, &records));
            if repairs.is_empty() {
                return Ok((revision, records));
            }
            let count: usize = repairs.iter().map(|repair| repair.writes.len()).sum();
            warn!("etcd has lost records; writing {count} back from this instance's copy");
            for repair in repairs {
                if !ask(kv.txn(self.transaction(repair))).await?.succeeded() {
                    break;
                }
            }
        }
    }

    /// Any error leads to a new connection, which reads all records again.
    async fn watch(&self, mut changes: WatchStream) -> Result<()> {
        let format = Change::Setting(Setting::Format, None).key();
        loop {
            let response = changes.message().await.map_err(connection::explain)?;
            let response = response.context("it has ended the watch")?;
            ensure!(
                response.compact_revision() == 0,
                "it has compacted changes before it sent them"
            );
            if response.canceled() {
                bail!(Refused(format!("it has cancelled the watch: {}", response.cancel_reason())));
            }
            let records = response.events().iter().filter_map(|event| {
                Some(self.record(event.kv()?, event.event_type() == EventType::Put))
            });
            let records: Vec<_> = records.collect();
            ensure!(
                !records.iter().any(|record| record.key == format && record.value.is_none()),
                "the cluster's records have been deleted"
            );
            self.tell(Input::Changes(records));
        }
    }

    fn transaction(&self, Transaction { guard, writes }: Transaction) -> Txn {
        let write = |(key, value): (String, Option<String>)| match value {
            Some(value) => TxnOp::put(self.key(&key), value, None),
            None => TxnOp::delete(self.key(&key), None),
        };
        let guard =
            guard.map(|(key, revision)| Compare::mod_revision(self.key(&key), Equal, revision));
        Txn::new()
            .when(Vec::from_iter(guard))
            .and_then(Vec::from_iter(writes.into_iter().map(write)))
    }

    /// A batch is one transaction of many, and so takes one write to disk.
    async fn commit(
        &self,
        mut kv: KvClient,
        commits: &mut UnboundedReceiver<Vec<Transaction>>,
    ) -> Result<()> {
        while let Some(batch) = commits.recv().await {
            let nested = batch.into_iter().map(|it| TxnOp::txn(self.transaction(it)));
            let reply = ask(kv.txn(Txn::new().and_then(Vec::from_iter(nested)))).await?;
            let held = reply
                .op_responses()
                .into_iter()
                .map(|reply| matches!(reply, TxnOpResponse::Txn(reply) if reply.succeeded()));
            self.tell(Input::Committed(
                reply.header().context("its reply has no revision")?.revision(),
                held.collect(),
            ));
        }
        Ok(())
    }
}
