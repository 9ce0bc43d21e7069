//! What a CCSO server's `fields` reply says about it, for each kind of client.

use std::sync::Arc;

use super::faults::{fault, has_no_fault};
use super::fields::{ServerField, server_fields};
use super::query::{self, QueryRequest};
use crate::backend::mapping::{
    Condition, Field, Prepared, RowFilter, Schema, UnsupportedError, find_field,
};
use crate::backend::remote::{Dialect, FetchCtx, NextStep, Projection, Response};
use crate::config::Remote;
use crate::ir::{Fault, FaultKind, Query, UpstreamId};
use crate::upstream::Request;
use crate::wire::ccso::{FieldDescriptor, Reply, parse_fields};
use crate::wire::{Charset, GATEWAY_MARKER, VIA_NAME, format_via};

/// This is the dialect of one CCSO server, as one kind of client may see it.
pub(crate) struct Ccso {
    pub(super) upstream_id: Arc<UpstreamId>,
    pub(super) schema: Schema,
    /// This has one element for each field of the schema.
    pub(super) field_caps: Vec<FieldCaps>,
    pub(super) server_fields: Arc<[ServerField]>,
    /// The server searches this field along with `name`.
    pub(super) nickname: Option<usize>,
    pub(super) charset: Charset,
    pub(super) is_logged_in: bool,
    pub(super) is_gateway: bool,
    /// The server searches some field whatever the query says, which the gateway cannot imitate.
    pub(super) has_any_field: bool,
    /// These are the dialects for a client that is external, logged in, and both.
    other_views: Vec<Ccso>,
}

/// These are the ways in which the server lets a field be searched.
#[derive(Clone, Copy)]
pub(super) struct FieldCaps {
    pub indexed: bool,
    pub wildcards: bool,
    /// The field is for local hosts only, and the client does not count as one.
    pub withheld: bool,
}

impl Ccso {
    pub(super) fn view(&self, external: bool, logged_in: bool) -> &Self {
        match (external, logged_in) {
            (false, false) => self,
            (true, false) => &self.other_views[0],
            (false, true) => &self.other_views[1],
            (true, true) => &self.other_views[2],
        }
    }
}

impl Dialect for Ccso {
    type Request = QueryRequest;

    async fn discover_schema(config: &Remote, ctx: &FetchCtx<'_>) -> Result<Self, Fault> {
        let reply = ctx.call(&Request::new("fields\r\n")).await?;
        let descriptors = parse_fields(&reply, config.charset);
        let end = Reply::parse(&reply, config.charset).final_status;
        match end.filter(|end| end.code >= 300) {
            Some(end) => return Err(fault(&end, &ctx.mapping.upstream_id)),
            None if descriptors.is_empty() => {
                return Err(ctx.fault(FaultKind::Error, "No fields listed"));
            }
            None => {}
        }
        let is_gateway = memchr::memmem::find(&reply, GATEWAY_MARKER.as_bytes()).is_some();
        let view = |external: bool, logged_in: bool| {
            let described = descriptors.iter().map(|descriptor| {
                describe(descriptor, config.local_fields && !external, logged_in)
            });
            let (fields, field_caps): (_, Vec<_>) = described.unzip();
            let has_any_field = descriptors.iter().any(|descriptor| descriptor.has_property("Any"));
            let schema = Schema::new(ctx.mapping, fields);
            Self {
                server_fields: server_fields(&descriptors, &schema, &field_caps, ctx.mapping)
                    .into(),
                nickname: find_field(&schema.fields, "nickname"),
                schema,
                field_caps,
                charset: config.charset,
                is_gateway,
                is_logged_in: logged_in,
                upstream_id: Arc::clone(&ctx.mapping.upstream_id),
                has_any_field,
                other_views: Vec::new(),
            }
        };
        Ok(Self {
            other_views: vec![view(true, false), view(false, true), view(true, true)],
            ..view(false, false)
        })
    }

    fn for_client(&self, query: &Query, logged_in: bool) -> &Self {
        self.view(query.external, logged_in)
    }

    fn add_hop_metadata(&self, request: &Request, query: &Query) -> Option<Request> {
        if !self.is_gateway {
            return None;
        }
        Some(request.preceded_by(&format!("id {VIA_NAME}={}", format_via(&query.via))))
    }

    fn is_complete(reply: &[u8]) -> bool {
        has_no_fault(reply)
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        projection: &Projection<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<QueryRequest>, UnsupportedError> {
        query::prepare(self, projection, conditions)
    }

    async fn read_reply<'a>(
        &self,
        ctx: &FetchCtx<'_>,
        _: &Projection<'_>,
        prepared: &'a Prepared<QueryRequest>,
        response: Response,
        filter: &mut RowFilter<'_>,
    ) -> NextStep<'a, QueryRequest> {
        query::read(self, ctx, prepared, response, filter).await
    }
}

/// Decides what a client may do with a field.
///
/// The server takes the gateway for a local host, but the gateway's clients are not.
fn describe(descriptor: &FieldDescriptor, is_local: bool, logged_in: bool) -> (Field, FieldCaps) {
    let withheld = descriptor.has_property("LocalPub") && !is_local;
    let visible = !withheld && !descriptor.has_property("Encrypt");
    let public = (descriptor.has_property("Public") || descriptor.has_property("LocalPub"))
        && !descriptor.has_property("Private");
    let field = Field {
        name: descriptor.name.clone(),
        readable: visible && public,
        shown: visible && (public || logged_in),
        searchable: !withheld && descriptor.has_property("Lookup"),
    };
    (
        field,
        FieldCaps {
            indexed: descriptor.has_property("Indexed"),
            wildcards: !descriptor.has_property("NoMeta"),
            withheld,
        },
    )
}
