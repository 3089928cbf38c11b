//! A catalog on disk: its large unchanging part in one file, and its changes and spanners in another.

use super::encode;
use super::file::{Draft, Opened, checksum};
use super::form::Form;
use super::v1::{self, Description};
use super::v2;
use crate::error::Result;
use crate::search::audit::Audit;
use crate::search::clusters::{Clusters, Lists};
use crate::search::codes::Codes;
use crate::search::table::{Approximation, Base, Table};
use crate::search::{copies::Copies, ids::Ids, index::Index, offsets::Offsets};
use crate::space::{attributes::AttributeTable, live::LiveCatalog};
use crate::spanner::pool::Pool;
use crate::{Action, Matrix};
use bytemuck::{Pod, cast_slice};
use std::borrow::Cow;
use std::sync::Arc;

fn raw<'a, T: Pod>(name: &'static str, values: &'a [T]) -> (&'static str, Cow<'a, [u8]>) {
    (name, cast_slice(values).into())
}

pub(super) fn drafts(catalog: &LiveCatalog) -> Result<[Draft<'_>; 2]> {
    let table = &catalog.table;
    let (base, copies, index) = (&table.base, table.copies(), table.index());
    let description = encode(&Description {
        dim: table.dim(),
        // A recall is among the changes, with the share that it needs just now.
        share: base.approximation.map(|given| if let Approximation::Share(share) = given { share } else { 1.0 }),
        fingerprint: copies.fingerprint,
        digest: copies.digest,
        coder: Form::of(&index.coder),
        lengths: Form::of(&index.codes.lengths),
    })?;
    // The digest covers the rows and ids. Clustering may differ between machines, so the order counts too.
    let spilled =
        index.clusters.iter().map(|clusters| &clusters.lists.rows).filter(|rows| rows.len() > base.rows.rows());
    let orders: String = std::iter::once(&index.rows).chain(spilled).map(|rows| checksum(cast_slice(rows))).collect();
    let identity = checksum(&[&description, orders.as_bytes()].concat());
    let mut sections = vec![
        ("description", description.into()),
        ("ids", encode(&base.ids.list())?.into()),
        raw("embeddings", base.rows.as_slice()),
        raw("leaders", &copies.leaders),
        raw("codes", &index.codes.quads),
        raw("scales", &index.codes.scales),
        raw("rows", &index.rows),
        raw("positions", &index.positions),
        raw("radii", &index.radii),
    ];
    if let Some(Clusters { centroids, spreads, ends, lists: Lists { rows, ends: list_ends, residuals }, .. }) =
        &index.clusters
    {
        sections.extend([raw("list rows", rows), raw("list ends", list_ends)]);
        sections.extend([raw("centroids", centroids), raw("spreads", spreads), raw("ends", ends)]);
        sections.extend([raw("offset codes", &residuals.quads), raw("offset scales", &residuals.scales)]);
        sections.push(("offset lengths", encode(&v1::Lengths::of(&residuals.lengths))?.into()));
    }
    let removed: Vec<u32> = (0..table.rows() as u32).filter(|&row| !table.alive().contains(row)).collect();
    let spanners = catalog.pool.as_deref().map(|Pool { need, span, members, .. }| v1::Pool {
        need: Form::of(need),
        span: Form::of(span),
        members: Form::of(members),
    });
    let attribute =
        |(name, kind, values): (&str, _, _)| v2::Attribute { name: name.into(), kind: Form::of(&kind), values };
    let attributes: Vec<v2::Attribute> = catalog.attributes.columns(table.rows()).map(attribute).collect();
    let (ids, leaders): (Vec<_>, Vec<_>) = table.tail().entries().map(|entry| (&entry.id, entry.leader)).unzip();
    let values = table.tail().pages.iter().map(|page| cast_slice(&page.values)).collect::<Vec<&[u8]>>().concat();
    let recall = base.approximation.and_then(Approximation::recall);
    let changes = vec![
        ("added ids", encode(&ids)?.into()),
        ("added embeddings", values.into()),
        ("added leaders", cast_slice(&leaders).to_vec().into()),
        ("audit", encode(&base.approximation.map(|_| (recall, table.audit(), catalog.searches_learned)))?.into()),
        ("pending spanners", encode(&catalog.pool.as_ref().map(|pool| pool.pending).unwrap_or_default())?.into()),
        ("removed rows", cast_slice(&removed).to_vec().into()),
        ("spanners", encode(&spanners)?.into()),
        ("substitutes", encode(&catalog.pool.as_ref().map(|pool| &pool.substitutes))?.into()),
        ("attributes", encode(&attributes)?.into()),
    ];
    Ok([
        Draft { role: "catalog", identity: Some(identity), sections },
        Draft { role: "changes", identity: None, sections: changes },
    ])
}

/// It has no offsets yet.
pub(super) fn load(base: &Opened, changes: &Opened) -> Result<LiveCatalog> {
    let Description { dim, share, fingerprint, digest, coder, lengths } = base.decode("description")?;
    let (coder, lengths) = (coder.restore(), lengths.restore());
    let clusters = || -> Result<_> {
        let (quads, scales) = (base.array("offset codes")?, base.array("offset scales")?);
        let residuals = Codes { quads, scales, lengths: base.decode::<v1::Lengths>("offset lengths")?.restore() };
        // Before version 3 no row spilled, so the lists were the homes.
        let [rows, ends] = if base.has("list rows") { ["list rows", "list ends"] } else { ["rows", "ends"] };
        let lists = Lists { rows: base.array(rows)?, ends: base.array(ends)?, residuals };
        Ok(Clusters::stored(&coder, base.array("centroids")?, base.array("spreads")?, base.array("ends")?, lists))
    };
    let audit: Option<(Option<f64>, Arc<Audit>, u64)> =
        if changes.version < 3 { None } else { changes.decode("audit")? };
    let pending = if changes.version < 3 { (0, 0) } else { changes.decode("pending spanners")? };
    let (recall, audit, searches_learned) = audit.map_or((None, None, 0), |saved| (saved.0, Some(saved.1), saved.2));
    let index = Index {
        codes: Codes { quads: base.array("codes")?, scales: base.array("scales")?, lengths },
        rows: base.array("rows")?,
        positions: base.array("positions")?,
        radii: base.array("radii")?,
        clusters: share.map(|_| clusters()).transpose()?,
        coder,
        nibbles: Default::default(),
    };
    let rows = Matrix::trusted(base.array("embeddings")?, dim);
    let mut table = Table::from_base(Base {
        ids: Ids::trusted(base.decode("ids")?, rows.rows()),
        rows,
        approximation: recall.map(Approximation::Recall).or(share.map(Approximation::Share)),
        first_audit: Default::default(),
        copies: Copies::stored(base.array("leaders")?, fingerprint, digest).into(),
        index: Arc::new(index).into(),
    });
    table.audit = audit;
    let (values, leaders) = (changes.array::<f32>("added embeddings")?, changes.array::<u32>("added leaders")?);
    for ((id, values), &leader) in
        changes.decode::<Vec<Action>>("added ids")?.into_iter().zip(values.chunks(dim)).zip(&*leaders)
    {
        table.push_led(id, values, leader);
    }
    changes.array::<u32>("removed rows")?.iter().for_each(|&row| table.remove(row));
    let mut pool = changes.decode::<Option<v1::Pool>>("spanners")?.map(|v1::Pool { need, span, members }| Pool {
        need: need.restore(),
        span: span.restore(),
        members: members.restore(),
        substitutes: Vec::new(),
        pending,
    });
    let mut attributes = AttributeTable::default();
    if changes.version == 1 {
        pool.iter_mut().for_each(|pool| pool.prepare_substitutes(&table, &table.distinct(table.alive())));
    } else {
        let substitutes: Option<Vec<Vec<u32>>> = changes.decode("substitutes")?;
        pool.iter_mut().zip(substitutes).for_each(|(pool, substitutes)| pool.substitutes = substitutes);
        for v2::Attribute { name, kind, values } in changes.decode::<Vec<_>>("attributes")? {
            attributes.restore(&table, &name, kind.restore(), &values);
        }
    }
    Ok(LiveCatalog {
        table,
        attributes,
        offsets: Offsets::default(),
        pool: pool.map(Arc::new),
        derived: Arc::default(),
        searches_learned,
    })
}
