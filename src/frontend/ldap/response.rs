//! Responses that are being sent, and the results of paged searches (RFC 2696) between their pages.
//!
//! A paged search asks the upstreams once, so its pages neither repeat nor skip an entry. Its result,
//! with any missing upstream, comes with the last page.

use std::collections::VecDeque;
use std::sync::Arc;

use rasn_ldap::{ResultCode, SearchRequest};

use super::entry::Selection;
use super::tree::FixedEntry;
use crate::frontend::ListenerSnapshot;
use crate::frontend::lines::LineConn;
use crate::frontend::record_id::RecordIds;
use crate::ir::Record;
use crate::wire::ldap::{Operation, PagedResults, Status, write_result};

/// One more paged search makes the session forget the one that has waited longest.
const MAX_PAGED_SEARCHES: usize = 4;

/// The entries of a search that have not been sent.
pub(super) struct Entries {
    snapshot: Arc<ListenerSnapshot>,
    selection: Selection,
    pub fixed: Option<FixedEntry>,
    records: Option<(std::vec::IntoIter<Record>, RecordIds)>,
}

impl Entries {
    pub(super) fn new(snapshot: Arc<ListenerSnapshot>, selection: Selection) -> Self {
        Self { snapshot, selection, fixed: None, records: None }
    }

    pub(super) fn set_records(&mut self, records: Vec<Record>, ids: RecordIds) {
        self.records = Some((records.into_iter(), ids));
    }

    pub(super) fn len(&self) -> usize {
        usize::from(self.fixed.is_some())
            + self.records.as_ref().map_or(0, |(records, _)| records.len())
    }

    fn write_next(&mut self, out: &mut Vec<u8>, message_id: u32) {
        if let Some(entry) = self.fixed.take() {
            entry.write(out, message_id, &self.selection);
        } else if let Some((records, ids)) = &mut self.records
            && let Some(record) = records.next()
        {
            let config = &self.snapshot.config.ldap;
            self.selection.write_record(out, message_id, config, &ids.assign(&record), &record);
        }
    }
}

/// What a paged search keeps besides its entries.
struct Paging {
    /// The request for each page must be the same as the first.
    request: SearchRequest,
    total: usize,
}

/// The response to one request.
pub(super) struct Response {
    /// The request's message id.
    pub id: u32,
    operation: Operation,
    entries: Option<Entries>,
    /// How many more entries this response is to have.
    entries_left: usize,
    status: Status,
    paging: Option<Paging>,
}

impl Response {
    pub(super) fn without_entries(id: u32, operation: Operation, status: Status) -> Self {
        Self { id, operation, entries: None, entries_left: 0, status, paging: None }
    }

    /// `paged` has the request and the page size, if the client asked for pages.
    pub(super) fn of_search(
        id: u32,
        entries: Entries,
        status: Status,
        paged: Option<(SearchRequest, u32)>,
    ) -> Self {
        let total = entries.len();
        let mut response = Self {
            entries: Some(entries),
            entries_left: total,
            ..Self::without_entries(id, Operation::Search, status)
        };
        if let Some((request, page_size)) = paged {
            response.paging = Some(Paging { request, total });
            response.start_page(page_size);
        }
        response
    }

    /// A page size of zero ends the search.
    fn start_page(&mut self, page_size: u32) {
        if page_size == 0 {
            self.entries = None;
        }
        self.entries_left = self.entries.as_ref().map_or(0, Entries::len).min(page_size as usize);
    }

    /// Writes entries until the output is due to be sent. Returns true if all are written.
    pub(super) fn write_part(&mut self, lines: &mut LineConn) -> bool {
        while self.entries_left > 0
            && !lines.should_flush()
            && let Some(entries) = &mut self.entries
        {
            entries.write_next(&mut lines.output, self.id);
            self.entries_left -= 1;
        }
        self.entries_left == 0
    }

    /// Writes the result. If there are further pages, the search is kept for them.
    pub(super) fn finish(self, out: &mut Vec<u8>, paged_searches: &mut PagedSearches) {
        let size = self.paging.as_ref().map(|paging| u32::try_from(paging.total).unwrap_or(0));
        let mut control = size.map(|size| PagedResults { size, ..PagedResults::default() });
        let (id, operation) = (self.id, self.operation);
        if let Some(control) = &mut control
            && self.entries.as_ref().is_some_and(|entries| entries.len() > 0)
        {
            control.cookie = paged_searches.keep(self).to_vec().into();
            write_result(out, id, operation, &Status::SUCCESS, Some(control));
        } else {
            write_result(out, id, operation, &self.status, control.as_ref());
        }
    }
}

/// The searches of one session that wait for a request for their next page, each with its cookie.
#[derive(Default)]
pub(super) struct PagedSearches(VecDeque<([u8; 8], Response)>);

impl PagedSearches {
    /// Returns a cookie that is random, so that one from another connection is not taken for it.
    fn keep(&mut self, response: Response) -> [u8; 8] {
        if self.0.len() == MAX_PAGED_SEARCHES {
            self.0.pop_front();
        }
        let cookie = fastrand::u64(..).to_be_bytes();
        self.0.push_back((cookie, response));
        cookie
    }

    /// Returns the response with the next page of the search that a cookie stands for.
    pub(super) fn resume(
        &mut self,
        id: u32,
        request: &SearchRequest,
        control: &PagedResults,
    ) -> Result<Response, Status> {
        let unwilling = |message| Status::new(ResultCode::UnwillingToPerform, message);
        let index = self.0.iter().position(|(cookie, _)| *cookie == *control.cookie);
        let Some((_, mut response)) = index.and_then(|index| self.0.remove(index)) else {
            return Err(unwilling("That paged search has ended; start it again"));
        };
        if control.size == 0 {
            response.status = Status::SUCCESS;
        } else if response.paging.as_ref().is_none_or(|paging| paging.request != *request) {
            return Err(unwilling("The request for each page must be the same"));
        }
        response.id = id;
        response.start_page(control.size);
        Ok(response)
    }
}
