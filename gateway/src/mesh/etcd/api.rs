//! The five requests that the mesh makes of etcd, by the JSON form of its version 3 API.

use std::time::Duration;

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use ureq::Agent;

pub(super) struct Etcd {
    agent: Agent,
    /// The first is the one in use.
    urls: Vec<String>,
}

/// A key, without the prefix that it was listed by.
pub(super) struct Record {
    pub(super) key: String,
    pub(super) value: String,
    pub(super) lease: i64,
    /// The revision that made it. Revisions only rise.
    pub(super) created: u64,
}

impl Etcd {
    pub(super) fn new(urls: Vec<String>, patience: Duration) -> Self {
        let config =
            Agent::config_builder().timeout_global(Some(patience)).proxy(None).max_redirects(0);
        Self { agent: config.build().into(), urls }
    }

    /// A new lease. Its keys go when it is not kept alive for at least `life`.
    pub(super) fn grant(&mut self, life: Duration) -> Result<i64> {
        let answer =
            self.post("lease/grant", json!({ "TTL": life.as_secs_f64().ceil() as u64 }))?;
        number(&answer["ID"]).context("it grants no lease")
    }

    /// How long the lease lasts from now on, or `None` if it has ended.
    pub(super) fn keep_alive(&mut self, lease: i64) -> Result<Option<Duration>> {
        let answer = self.post("lease/keepalive", json!({ "ID": lease.to_string() }))?;
        let result = answer.get("result").context("it does not keep the lease alive")?;
        let seconds = number::<u32>(&result["TTL"]).filter(|seconds| *seconds > 0);
        Ok(seconds.map(|seconds| Duration::from_secs(seconds.into())))
    }

    pub(super) fn revoke(&mut self, lease: i64) -> Result<()> {
        self.post("lease/revoke", json!({ "ID": lease.to_string() })).map(drop)
    }

    /// Makes a key that goes with the lease, unless there is one already.
    pub(super) fn create(&mut self, key: &str, value: &str, lease: i64) -> Result<()> {
        let [key, value] = [key, value].map(|text| BASE64_STANDARD.encode(text));
        let absent =
            json!({ "key": key, "target": "CREATE", "result": "EQUAL", "create_revision": "0" });
        let put =
            json!({ "request_put": { "key": key, "value": value, "lease": lease.to_string() } });
        self.post("kv/txn", json!({ "compare": [absent], "success": [put] })).map(drop)
    }

    /// The keys in `folder`, as a quorum knows them.
    pub(super) fn list(&mut self, folder: &str) -> Result<Vec<Record>> {
        let [start, end] = ["/", "0"].map(|next| BASE64_STANDARD.encode(format!("{folder}{next}")));
        let answer = self.post("kv/range", json!({ "key": start, "range_end": end }))?;
        answer.get("header").context("it does not list keys")?;
        let text =
            |field: &Value| String::from_utf8(BASE64_STANDARD.decode(field.as_str()?).ok()?).ok();
        let record = |pair: &Value| {
            Some(Record {
                key: text(&pair["key"])?.get(folder.len() + 1..)?.to_owned(),
                value: text(&pair["value"]).unwrap_or_default(),
                lease: number(&pair["lease"]).unwrap_or(0),
                created: number(&pair["create_revision"])?,
            })
        };
        Ok(answer["kvs"].as_array().into_iter().flatten().filter_map(record).collect())
    }

    /// After a failure, the next request goes to the next address.
    fn post(&mut self, path: &str, request: Value) -> Result<Value> {
        let url = format!("{}/v3/{path}", self.urls[0].trim_end_matches('/'));
        let exchange = || -> Result<Value> {
            let mut response = self.agent.post(&url).send(request.to_string())?;
            Ok(response.body_mut().read_to_string()?.parse()?)
        };
        exchange().inspect_err(|_| self.urls.rotate_left(1)).context(url)
    }
}

/// Numbers of 64 bits travel as strings.
fn number<T: std::str::FromStr>(field: &Value) -> Option<T> {
    field.as_str()?.parse().ok()
}
