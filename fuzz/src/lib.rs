//! What the fuzz targets share.

use std::sync::Arc;

use asynd_records::{Database, Loader, Surroundings};
use asynd_syntax::db::Reader;
use asynd_syntax::{Macros, Source};

/// The records of a text, past their `PINI`, if it has no errors. No thread is started.
pub fn database(text: String) -> Option<Arc<Database>> {
    let database = Database::new(None);
    let (mut loader, mut reader) = (Loader::new(&database), Reader::default());
    let macros = Macros::parse("P=T:,R=$(P)r,N=2").ok()?;
    reader.read_source(Source::new("fuzzed", text), &macros, &mut |item, place| loader.add(item, place));
    let loaded = loader.finish(Surroundings::default());
    if reader.diagnostics.iter().chain(&loaded.diagnostics).any(|diagnostic| diagnostic.is_error()) {
        return None;
    }
    database.process_initial(database.install(loaded), Box::new(drop));
    Some(database)
}
