//! Tells an attribute that an entry lacks from one that an access rule hides.
//!
//! A rule can allow searching by an attribute and forbid reading it. For a term that was sent, the
//! entry's presence in the reply shows this. For a negation or an alternative that was not, the
//! server is asked which of the same entries have the attribute.

use std::collections::{BTreeSet, HashSet};

use super::search::LdapItem;
use super::{DN, Ldap, first_fault};
use crate::backend::mapping::{Condition, RowFilter};
use crate::backend::remote::{Dialect, FetchCtx, Fields, Projection};
use crate::ir::Fault;
use crate::wire::Row;

impl Ldap {
    /// Marks the hidden fields of the rows that were found for `conditions`, wherever they could
    /// change the answer.
    pub(super) async fn mark_hidden_fields<'a>(
        &'a self,
        ctx: &FetchCtx<'_>,
        projection: &Projection<'_>,
        conditions: &[Condition],
        rows: &mut [Row<'a>],
        filter: &mut RowFilter<'_>,
    ) -> Result<(), Fault> {
        for field in self.deciding_absent_fields(rows, filter) {
            let Some(attribute) = self.types[field].names.first() else { continue };
            let filters = format!("{}({attribute}=*)", self.filters(conditions));
            let dns_only = Projection { fields: Fields::new(), ..*projection };
            let request = self.request(&dns_only, &filters);
            let response = ctx.send(projection.query, &request, &request, Self::is_complete).await;
            let reply = response.body.tail;
            let mut holders = HashSet::new();
            for item in LdapItem::all(&reply) {
                if let LdapItem::Entry(dn, _) = item {
                    holders.insert(dn);
                }
            }
            let name = &self.schema.fields[field].name;
            for row in rows.iter_mut() {
                if row.get(name).is_empty() && holders.contains(row.get(DN)) {
                    row.mark_hidden(name.into());
                }
            }
            if let Some(fault) = response.fault.or(first_fault(&reply, &ctx.mapping.upstream_id)) {
                return Err(fault);
            }
        }
        Ok(())
    }

    /// Returns the searchable fields that are absent from a row whose verdict depends on them.
    fn deciding_absent_fields(
        &self,
        rows: &[Row<'_>],
        filter: &mut RowFilter<'_>,
    ) -> BTreeSet<usize> {
        let tested_fields = filter.tested_fields();
        let mut deciding_fields = BTreeSet::new();
        for row in rows {
            let mut absent_fields = Vec::new();
            for &index in &tested_fields {
                let field = &self.schema.fields[index];
                if field.searchable
                    && row.get(&field.name).is_empty()
                    && !row.is_hidden(&field.name)
                {
                    absent_fields.push(index);
                }
            }
            if absent_fields.iter().all(|field| deciding_fields.contains(field)) {
                continue;
            }
            let mut doubtful_row = row.clone();
            for field in &absent_fields {
                doubtful_row.mark_hidden(self.schema.fields[*field].name.as_str().into());
            }
            if filter.is_undecided(&doubtful_row) {
                deciding_fields.extend(absent_fields);
            }
        }
        deciding_fields
    }
}
