//! The search and compare operations.
//!
//! An answer that lacks an upstream never ends in success, nor in `sizeLimitExceeded`, which some
//! clients take for success.

use std::sync::Arc;
use std::time::Duration;

use rasn_ldap::{CompareRequest, Filter, ResultCode, SearchRequest, SearchRequestScope};
use tokio::time::Instant;

use super::entry::Selection;
use super::filter::{Assertion, FilterTarget, Translator};
use super::record_filter::RecordEntries;
use super::response::{Entries, Response};
use super::tree::{FixedEntry, Target, no_such_entry};
use crate::frontend::record_id::{self, RecordIds};
use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::ir::{Predicate, Protocol, Query, Record, Relation};
use crate::router::TooManyRecordsError;
use crate::telemetry::RejectReason;
use crate::wire::ldap::{Operation, Status};

/// What the task of one operation needs.
pub(super) struct OperationCtx {
    /// The request's message id.
    pub id: u32,
    pub conn: ConnInfo,
    pub snapshot: Arc<ListenerSnapshot>,
    /// If this is set, the client may read only the root DSE and the subschema.
    pub refusal: Option<Status>,
}

fn too_many(error: TooManyRecordsError) -> Status {
    Status::new(ResultCode::AdminLimitExceeded, error.to_string())
}

impl OperationCtx {
    fn relation(&self) -> Result<&Arc<Relation>, Status> {
        let relation = self.snapshot.config.relation.as_ref();
        relation.ok_or_else(|| Status::new(ResultCode::Unavailable, "The listener has no relation"))
    }

    fn record_entries(&self) -> Result<RecordEntries<'_>, Status> {
        Ok(RecordEntries { snapshot: &self.snapshot, relation: self.relation()? })
    }

    fn translator<'a>(&'a self, target: &'a dyn FilterTarget) -> Translator<'a> {
        Translator::new(&self.snapshot.config.ldap, target)
    }

    fn check_access(&self) -> Result<(), Status> {
        let Some(refusal) = &self.refusal else { return Ok(()) };
        self.conn.record_rejection(RejectReason::Denied, &refusal.message);
        Err(refusal.clone())
    }

    /// Counts a request whose DN or filter cannot be used, since it reaches no query log.
    fn record_if_invalid<T>(&self, result: Result<T, Status>) -> Result<T, Status> {
        result.inspect_err(|_| self.conn.record_invalid_request())
    }

    fn target(&self, dn: &str) -> Result<Target, Status> {
        self.record_if_invalid(Target::of(&self.snapshot.config.ldap, dn))
    }

    fn translate(&self, target: &dyn FilterTarget, filter: &Filter) -> Result<Predicate, Status> {
        self.record_if_invalid(self.translator(target).translate(filter))
    }

    fn query(&self, predicate: Predicate, time_limit_secs: u32) -> Result<Query, Status> {
        Ok(Query {
            // The gateway's matching rules apply even at an LDAP upstream.
            client_protocol: None,
            accepts_subset: true,
            time_limit: (time_limit_secs > 0).then(|| Duration::from_secs(time_limit_secs.into())),
            ..Query::new(self.relation()?, predicate, Protocol::Ldap)
        })
    }

    /// Reads the record that a DN names. It fails unless the record is found.
    async fn read(
        &self,
        id: &str,
        time_limit_secs: u32,
    ) -> Result<(Vec<Record>, RecordIds), Status> {
        let query = self.query(Predicate::Always(true), time_limit_secs)?;
        let found = Box::pin(record_id::find(&self.conn, &self.snapshot, query, id)).await;
        let (result, ids) = found.map_err(too_many)?;
        if result.records.is_empty() {
            return Err(Status::incomplete(&result.faults)
                .unwrap_or_else(|| no_such_entry(&self.snapshot.config.ldap)));
        }
        Ok((result.records, ids))
    }

    /// Runs a search. With a page size, the response is the first page of its result.
    pub(super) async fn search(self, request: SearchRequest, page_size: Option<u32>) -> Response {
        let selection = Selection::new(&self.snapshot.config.ldap, &request);
        let mut entries = Entries::new(Arc::clone(&self.snapshot), selection);
        let started = Instant::now();
        let mut status =
            self.find_entries(&request, &mut entries).await.err().unwrap_or(Status::SUCCESS);
        let is_late =
            request.time_limit > 0 && started.elapsed().as_secs() >= request.time_limit.into();
        if is_late && status.code == ResultCode::Unavailable {
            status.code = ResultCode::TimeLimitExceeded;
        }
        Response::of_search(self.id, entries, status, page_size.map(|size| (request, size)))
    }

    /// Adds the entries that a search finds. They are sent even if it then fails.
    async fn find_entries(
        &self,
        request: &SearchRequest,
        entries: &mut Entries,
    ) -> Result<(), Status> {
        let config = &self.snapshot.config.ldap;
        let includes_base = request.scope != SearchRequestScope::SingleLevel;
        let includes_children = request.scope != SearchRequestScope::BaseObject;
        let mut add_fixed = |entry: FixedEntry| {
            if includes_base && self.translate(&entry, &request.filter)? == Predicate::Always(true)
            {
                entries.fixed = Some(entry);
            }
            Ok(())
        };
        match self.target(&request.base_object)? {
            Target::Root if !includes_children => add_fixed(FixedEntry::root(config)),
            Target::Subschema => add_fixed(FixedEntry::subschema(config)),
            // Address books are often left with an empty base.
            Target::Base | Target::Root => {
                self.check_access()?;
                add_fixed(FixedEntry::base(config))?;
                if includes_children { self.find_records(request, entries).await } else { Ok(()) }
            }
            Target::Record(id) => {
                self.check_access()?;
                let predicate = self.translate(&self.record_entries()?, &request.filter)?;
                let (mut records, ids) = self.read(&id, request.time_limit).await?;
                records.retain(|record| includes_base && predicate.matches(record));
                entries.set_records(records, ids);
                Ok(())
            }
        }
    }

    /// Adds the records that match, up to the client's size limit or the listener's.
    async fn find_records(
        &self,
        request: &SearchRequest,
        entries: &mut Entries,
    ) -> Result<(), Status> {
        let predicate = self.translate(&self.record_entries()?, &request.filter)?;
        if predicate == Predicate::Always(false) {
            return Ok(());
        }
        let max_records = self.snapshot.config.max_records;
        let size_limit = match request.size_limit as usize {
            0 => usize::MAX,
            size_limit => size_limit - entries.len(),
        };
        let limit = size_limit.min(max_records);
        let query = self.query(predicate, request.time_limit)?;
        let (result, has_more) = self.conn.execute_page(&self.snapshot, query, limit).await;
        let ids = RecordIds::new(&self.snapshot.router, self.relation()?, &result.records).await;
        entries.set_records(result.records, ids);
        match Status::incomplete(&result.faults) {
            Some(status) => Err(status),
            None if !has_more => Ok(()),
            None if limit == size_limit => Err(Status::new(ResultCode::SizeLimitExceeded, "")),
            None => Err(too_many(TooManyRecordsError(max_records))),
        }
    }

    pub(super) async fn compare(self, request: CompareRequest) -> Response {
        let status = match self.compare_values(&request).await {
            Ok(true) => Status::new(ResultCode::CompareTrue, ""),
            Ok(false) => Status::new(ResultCode::CompareFalse, ""),
            Err(status) => status,
        };
        Response::without_entries(self.id, Operation::Compare, status)
    }

    async fn compare_values(&self, request: &CompareRequest) -> Result<bool, Status> {
        let config = &self.snapshot.config.ldap;
        let entry = match self.target(&request.entry)? {
            Target::Root => FixedEntry::root(config),
            Target::Subschema => FixedEntry::subschema(config),
            Target::Base => {
                self.check_access()?;
                FixedEntry::base(config)
            }
            Target::Record(id) => {
                self.check_access()?;
                let (records, _) = self.read(&id, 0).await?;
                let holds =
                    |predicate: Predicate| records.iter().any(|record| predicate.matches(record));
                return compare_in(self.translator(&self.record_entries()?), request, holds);
            }
        };
        compare_in(self.translator(&entry), request, |predicate| {
            predicate == Predicate::Always(true)
        })
    }
}

/// Compares a value with those of one entry. `holds` tests a predicate on that entry.
fn compare_in(
    mut translator: Translator<'_>,
    request: &CompareRequest,
    holds: impl Fn(Predicate) -> bool,
) -> Result<bool, Status> {
    let description = &request.ava.attribute_desc;
    let failure = |code| Status::new(code, "");
    let is_present = translator.item(description, &Assertion::Present)?;
    if !holds(is_present.ok_or_else(|| failure(ResultCode::UndefinedAttributeType))?) {
        return Err(failure(ResultCode::NoSuchAttribute));
    }
    let value = str::from_utf8(&request.ava.assertion_value)
        .map_err(|_| failure(ResultCode::InvalidAttributeSyntax))?;
    let is_equal = translator.item(description, &Assertion::Equal(value))?;
    Ok(holds(is_equal.ok_or_else(|| failure(ResultCode::InappropriateMatching))?))
}
