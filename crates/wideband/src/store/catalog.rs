//! A catalog on disk: its large unchanging part in one file, and its changes and spanners in another.

use super::encode;
use super::file::{Draft, Opened, checksum};
use crate::catalog::biases::Biases;
use crate::catalog::clusters::Clusters;
use crate::catalog::codes::{Coder, Codes, Lengths};
use crate::catalog::table::{Base, Table};
use crate::catalog::{copies::Copies, ids::Ids, index::Index, live::LiveCatalog};
use crate::error::Result;
use crate::{Action, Matrix};
use bytemuck::{Pod, cast_slice};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::sync::Arc;

#[derive(Serialize, Deserialize)]
struct Description {
    dim: usize,
    share: Option<f64>,
    fingerprint: u64,
    digest: u64,
    coder: Coder,
    lengths: Lengths,
}

fn raw<'a, T: Pod>(name: &'static str, values: &'a [T]) -> (&'static str, Cow<'a, [u8]>) {
    (name, cast_slice(values).into())
}

pub(super) fn drafts(catalog: &LiveCatalog) -> Result<[Draft<'_>; 2]> {
    let table = &catalog.table;
    let (base, copies, index) = (&table.base, table.copies(), table.index());
    let description = encode(&Description {
        dim: table.dim(),
        share: base.share,
        fingerprint: copies.fingerprint,
        digest: copies.digest,
        coder: index.coder.clone(),
        lengths: index.codes.lengths,
    })?;
    // The digest covers the rows and ids. Clustering may differ between machines, so the order counts too.
    let identity = checksum(&[&description, checksum(cast_slice(&index.rows)).as_bytes()].concat());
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
    if let Some(Clusters { centroids, spreads, ends, offsets, .. }) = &index.clusters {
        sections.extend([raw("centroids", centroids), raw("spreads", spreads), raw("ends", ends)]);
        sections.extend([raw("offset codes", &offsets.quads), raw("offset scales", &offsets.scales)]);
        sections.push(("offset lengths", encode(&offsets.lengths)?.into()));
    }
    let removed: Vec<u32> = (0..table.rows() as u32).filter(|&row| !table.alive().contains(row)).collect();
    let changes = vec![
        ("added ids", encode(&table.changes.ids)?.into()),
        raw("added embeddings", &table.changes.values),
        raw("added leaders", &table.changes.leaders),
        ("removed rows", cast_slice(&removed).to_vec().into()),
        ("spanners", encode(&catalog.pool)?.into()),
    ];
    Ok([
        Draft { role: "catalog", identity: Some(identity), sections },
        Draft { role: "changes", identity: None, sections: changes },
    ])
}

pub(super) fn load(base: &Opened, changes: &Opened, mut biases: Biases) -> Result<LiveCatalog> {
    let Description { dim, share, fingerprint, digest, coder, lengths } = base.decode("description")?;
    let clusters = || -> Result<_> {
        let (quads, scales) = (base.array("offset codes")?, base.array("offset scales")?);
        let offsets = Codes { quads, scales, lengths: base.decode("offset lengths")? };
        Ok(Clusters::stored(&coder, base.array("centroids")?, base.array("spreads")?, base.array("ends")?, offsets))
    };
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
        share,
        copies: Copies::stored(base.array("leaders")?, fingerprint, digest).into(),
        index: Arc::new(index).into(),
    });
    let (values, leaders) = (changes.array::<f32>("added embeddings")?, changes.array::<u32>("added leaders")?);
    for ((id, values), &leader) in
        changes.decode::<Vec<Action>>("added ids")?.into_iter().zip(values.chunks(dim)).zip(&*leaders)
    {
        table.push_led(id, values, leader);
    }
    changes.array::<u32>("removed rows")?.iter().for_each(|&row| table.remove(row));
    biases.refresh(&table);
    Ok(LiveCatalog { table, biases, pool: changes.decode("spanners")? })
}
