//! The SQLite database that says which paths are valid.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{
    Connection, ErrorCode, OpenFlags, OptionalExtension, Params, TransactionBehavior, params,
};
use rustc_hash::FxHashMap;

use crate::api::OutputPaths;
use crate::format::{Hash, OutputId, PathInfo, Realisation, StoreDir, StorePath, StorePathSet};
use crate::fs::if_found;
use nix_exec_base::bail;
use nix_exec_base::{Context, Error, Settings};

const SCHEMA_VERSION: u32 = 10;

/// An [`Error`] that `?` can also make of SQLite's.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct DbError(Error);

type Result<T> = std::result::Result<T, DbError>;

impl From<rusqlite::Error> for DbError {
    fn from(error: rusqlite::Error) -> Self {
        Self(Error::new(format!("in the store's database: {error}")))
    }
}

impl From<io::Error> for DbError {
    fn from(error: io::Error) -> Self {
        Self(error.into())
    }
}

impl From<Error> for DbError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<DbError> for Error {
    fn from(error: DbError) -> Self {
        error.0
    }
}

/// A path to make valid.
pub(crate) struct Record {
    pub info: PathInfo,
    /// If it is a `.drv` file, those of its outputs whose paths it names.
    pub outputs: OutputPaths,
}

pub(crate) struct Db {
    connection: Connection,
    dir: StoreDir,
    has_realisations: bool,
    /// Held shared, so that no Nix changes the schema under us.
    _schema_lock: Option<File>,
}

/// The version in `file`, if there is such a file. Any but ours is an error.
fn schema_version(file: &Path) -> Result<Option<u32>> {
    let text = if_found(fs::read_to_string(file)).at("reading", file)?;
    match text.map(|text| text.trim().parse()).transpose() {
        Ok(version @ (None | Some(SCHEMA_VERSION))) => Ok(version),
        Ok(Some(other)) => bail!(
            "its schema is version {other}, and only {SCHEMA_VERSION} is supported; choose another with '--store'"
        ),
        Err(_) => bail!("'{}' is corrupt", file.display()),
    }
}

impl Db {
    /// Opens the database in `folder`, creating it if need be.
    pub fn open(
        folder: &Path,
        schema_lock: File,
        dir: StoreDir,
        settings: &Settings,
    ) -> Result<Self> {
        schema_lock.lock_shared()?;
        let version_file = folder.join("schema");
        let version = schema_version(&version_file)?;

        // SQLite does not wait for others while it changes the journal mode, so creators queue here.
        let _creating = match version {
            None => Some(File::open(folder).and_then(|file| file.lock().map(|()| file))?),
            Some(_) => None,
        };
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, version.is_none());
        // Without the log Nix locks by making a folder, and would not see locks of the usual kind.
        let wal = settings.use_sqlite_wal()?;
        let locking = if wal { "unix" } else { "unix-dotfile" };
        let mut connection =
            Connection::open_with_flags_and_vfs(folder.join("db.sqlite"), flags, locking)?;
        connection.busy_timeout(Duration::from_secs(3600))?;
        let sync = if settings.fsync_metadata()? { "NORMAL" } else { "OFF" };
        let pragmas = format!("PRAGMA foreign_keys = ON; PRAGMA synchronous = {sync}");
        match connection.execute_batch(&pragmas) {
            Err(error) if !wal && error.sqlite_error_code() == Some(ErrorCode::CannotOpen) => {
                bail!("{error}; if the store was made with 'use-sqlite-wal' on, turn that on again")
            }
            other => other?,
        }
        if version.is_none() && !version_file.exists() {
            if wal {
                connection.pragma_update(None, "journal_mode", "WAL")?;
            }
            create_tables(&mut connection, include_str!("schema.sql"))?;
            connection.execute_batch("PRAGMA wal_checkpoint")?;
            let mut draft = tempfile::NamedTempFile::new_in(folder)?;
            write!(draft, "{SCHEMA_VERSION}")?;
            draft.as_file().sync_data()?;
            crate::fs::set_mode(draft.path(), 0o644)?;
            draft.persist(&version_file).map_err(|failure| failure.error)?;
        }
        Ok(Self { connection, dir, has_realisations: false, _schema_lock: Some(schema_lock) })
    }

    /// Opens it without making or changing a file, so that it may be on a read-only disk.
    pub fn open_read_only(folder: &Path, dir: StoreDir) -> Result<Self> {
        if schema_version(&folder.join("schema"))?.is_none() {
            bail!("database does not exist, and cannot be created in read-only mode");
        }
        // SQLite would create the write-ahead log and its index, unless told that nothing changes.
        // But then it passes over a log that is there, with the latest records.
        let has_log = fs::metadata(folder.join("db.sqlite-wal")).is_ok_and(|log| log.len() > 0)
            && folder.join("db.sqlite-shm").exists();
        let mode = if has_log { "readonly_shm=1" } else { "immutable=1" };
        let file = folder.join("db.sqlite");
        let file = percent_encode(file.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY
            | OpenFlags::SQLITE_OPEN_URI
            | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(format!("file:{file}?{mode}"), flags)?;
        Ok(Self { connection, dir, has_realisations: false, _schema_lock: None })
    }

    fn paths(&self, sql: &str, params: impl Params) -> Result<StorePathSet> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let rows = statement
            .query_and_then(params, |row| Ok(self.dir.parse(row.get::<_, String>(0)?)?))?;
        rows.collect()
    }

    pub fn valid_paths<'a>(
        &mut self,
        paths: impl IntoIterator<Item = &'a StorePath>,
    ) -> Result<StorePathSet> {
        let snapshot = self.connection.transaction()?;
        let mut valid = StorePathSet::new();
        for path in paths {
            if id_of(&snapshot, &self.dir, path)?.is_some() {
                valid.insert(path.clone());
            }
        }
        Ok(valid)
    }

    pub fn all_paths(&self) -> Result<StorePathSet> {
        self.paths("SELECT path FROM ValidPaths", [])
    }

    pub fn referrers(&self, path: &StorePath) -> Result<StorePathSet> {
        self.paths(
            "SELECT path FROM Refs JOIN ValidPaths ON referrer = id
             WHERE reference = (SELECT id FROM ValidPaths WHERE path = ?)",
            [self.dir.print(path)],
        )
    }

    pub fn derivers(&self, path: &StorePath) -> Result<StorePathSet> {
        self.paths(
            "SELECT v.path FROM DerivationOutputs o JOIN ValidPaths v ON o.drv = v.id WHERE o.path = ?",
            [self.dir.print(path)],
        )
    }

    pub fn path_info(&self, path: &StorePath) -> Result<Option<PathInfo>> {
        let mut statement = self.connection.prepare_cached(
            "SELECT id, hash, narSize, deriver, registrationTime, ultimate, sigs, ca FROM ValidPaths WHERE path = ?",
        )?;
        let mut rows = statement.query([self.dir.print(path)])?;
        let Some(row) = rows.next()? else { return Ok(None) };
        let text =
            |column| row.get::<_, Option<String>>(column).map(|it| it.filter(|it| !it.is_empty()));
        let number = |column| row.get::<_, Option<i64>>(column).map(|it| it.unwrap_or(0) as u64);
        Ok(Some(PathInfo {
            path: path.clone(),
            nar_hash: Hash::parse(&text(1)?.unwrap_or_default(), None)?,
            nar_size: number(2)?,
            deriver: text(3)?.map(|deriver| self.dir.parse(deriver)).transpose()?,
            registration_time: number(4)?,
            ultimate: number(5)? == 1,
            signatures: text(6)?
                .unwrap_or_default()
                .split_whitespace()
                .map(str::to_owned)
                .collect(),
            ca: text(7)?.map(|address| address.parse()).transpose()?,
            references: self.paths(
                "SELECT path FROM Refs JOIN ValidPaths ON reference = id WHERE referrer = ?",
                [row.get::<_, i64>(0)?],
            )?,
        }))
    }

    /// Makes all of `records` valid, or none. A path that is valid already has its record updated.
    pub fn register(&mut self, records: &[Record]) -> Result<()> {
        let dir = &self.dir;
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        let mut ids = FxHashMap::default();
        for Record { info, outputs } in records {
            let signatures =
                info.signatures.iter().map(String::as_str).collect::<Vec<_>>().join(" ");
            let values = params![
                dir.print(&info.path),
                hash_key(&info.nar_hash),
                info.nar_size as i64,
                info.ultimate.then_some(1),
                Some(signatures).filter(|it| !it.is_empty()),
                info.ca.map(|address| address.to_string()),
                info.deriver.as_ref().map(|deriver| dir.print(deriver)),
                if info.registration_time == 0 { now } else { info.registration_time } as i64,
            ];
            let id = if let Some(id) = id_of(&transaction, dir, &info.path)? {
                let update = "UPDATE ValidPaths SET hash = ?2, narSize = ?3, ultimate = ?4, sigs = ?5, ca = ?6 WHERE path = ?1";
                transaction.prepare_cached(update)?.execute(&values[..6])?;
                id
            } else {
                let insert = "INSERT INTO ValidPaths (path, hash, narSize, ultimate, sigs, ca, deriver, registrationTime)
                              VALUES (?, ?, ?, ?, ?, ?, ?, ?)";
                transaction.prepare_cached(insert)?.insert(values)?
            };
            ids.insert(&info.path, id);
            for (name, path) in outputs {
                let insert =
                    "INSERT OR IGNORE INTO DerivationOutputs (drv, id, path) VALUES (?, ?, ?)";
                transaction.prepare_cached(insert)?.execute((
                    id,
                    name.as_str(),
                    dir.print(path),
                ))?;
            }
        }
        let mut insert = transaction
            .prepare_cached("INSERT OR IGNORE INTO Refs (referrer, reference) VALUES (?, ?)")?;
        for Record { info, .. } in records {
            for reference in &info.references {
                if !ids.contains_key(reference) {
                    let id = id_of(&transaction, dir, reference)?;
                    ids.insert(
                        reference,
                        id.ok_or_else(|| missing_reference(dir, &info.path, reference))?,
                    );
                }
                insert.execute((ids[&info.path], ids[reference]))?;
            }
        }
        drop(insert);
        Ok(transaction.commit()?)
    }

    /// Makes invalid, and yields, those of `paths` that no other refers to by their turn.
    pub fn invalidate(&mut self, paths: &[StorePath]) -> Result<Vec<StorePath>> {
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let sql = "DELETE FROM ValidPaths WHERE path = ? AND NOT EXISTS
                   (SELECT 1 FROM Refs WHERE reference = ValidPaths.id AND referrer != reference)";
        let mut gone = Vec::new();
        for path in paths {
            if transaction.prepare_cached(sql)?.execute([self.dir.print(path)])? > 0 {
                gone.push(path.clone());
            }
        }
        transaction.commit()?;
        Ok(gone)
    }

    /// Moves the log into the database, so that the next change finds room in the log.
    pub fn checkpoint(&self) -> Result<()> {
        Ok(self.connection.execute_batch("PRAGMA wal_checkpoint")?)
    }

    /// Whether the tables of realisations exist by now.
    fn has_realisations(&mut self) -> Result<bool> {
        self.has_realisations =
            self.has_realisations || self.connection.table_exists(None, "RealisationsRefs")?;
        Ok(self.has_realisations)
    }

    /// What the output `id` turned out to be.
    pub fn realisation(&mut self, id: &OutputId) -> Result<Option<Realisation>> {
        Ok(self.realisations("drvPath = ? AND outputName = ?", id.parts())?.pop())
    }

    /// The outputs that turned out to be `path`.
    pub fn realisations_of(&mut self, path: &StorePath) -> Result<Vec<Realisation>> {
        self.realisations("path = ?", [self.dir.print(path)])
    }

    fn realisations(&mut self, condition: &str, params: impl Params) -> Result<Vec<Realisation>> {
        const SELECT: &str = "SELECT drvPath || '!' || outputName, path, r.id, signatures
                              FROM Realisations r JOIN ValidPaths v ON r.outputPath = v.id WHERE";
        const DEPENDENCY: &str =
            "r.id IN (SELECT realisationReference FROM RealisationsRefs WHERE referrer = ?)";
        if !self.has_realisations()? {
            return Ok(Vec::new());
        }
        let select = |condition| self.connection.prepare_cached(&format!("{SELECT} {condition}"));
        let pair = |row: &rusqlite::Row<'_>| -> Result<_> {
            let [id, path]: [String; 2] = [row.get(0)?, row.get(1)?];
            Ok((OutputId::parse(&id)?, self.dir.parse(path)?))
        };
        let whole = |row: &rusqlite::Row<'_>| {
            let ((id, path), signatures) = (pair(row)?, row.get::<_, Option<String>>(3)?);
            let signatures = signatures.iter().flat_map(|it| it.split_whitespace());
            Ok(Realisation {
                id,
                path,
                signatures: signatures.map(str::to_owned).collect(),
                dependencies: select(DEPENDENCY)?
                    .query_and_then([row.get::<_, i64>(2)?], pair)?
                    .collect::<Result<_>>()?,
            })
        };
        select(condition)?.query_and_then(params, whole)?.collect()
    }

    /// Records what outputs turned out to be. An earlier record stands. Dependencies are not kept,
    /// and so neither are the signatures that cover some.
    pub fn add_realisations(&mut self, realisations: &[Realisation]) -> Result<()> {
        if !self.has_realisations()? {
            create_tables(&mut self.connection, include_str!("realisations.sql"))?;
        }
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for Realisation { id, path, signatures, dependencies } in realisations {
            let signatures = signatures.iter().filter(|_| dependencies.is_empty());
            let signatures = signatures.map(String::as_str).collect::<Vec<_>>().join(" ");
            transaction.execute(
                "INSERT INTO Realisations (drvPath, outputName, outputPath, signatures)
                 SELECT ?1, ?2, id, ?4 FROM ValidPaths WHERE path = ?3
                 AND NOT EXISTS (SELECT 1 FROM Realisations WHERE drvPath = ?1 AND outputName = ?2)",
                (id.parts().0, id.parts().1, self.dir.print(path), signatures),
            )?;
        }
        Ok(transaction.commit()?)
    }
}

fn create_tables(connection: &mut Connection, schema: &str) -> Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    transaction.execute_batch(schema)?;
    Ok(transaction.commit()?)
}

fn id_of(connection: &Connection, dir: &StoreDir, path: &StorePath) -> Result<Option<i64>> {
    let mut statement = connection.prepare_cached("SELECT id FROM ValidPaths WHERE path = ?")?;
    Ok(statement.query_row([dir.print(path)], |row| row.get(0)).optional()?)
}

fn hash_key(hash: &Hash) -> String {
    format!("{}:{}", hash.algo(), hash.to_base16())
}

pub(super) fn missing_reference(dir: &StoreDir, path: &StorePath, reference: &StorePath) -> Error {
    crate::api::invalid_path(dir, reference).context(format!("adding '{}'", dir.print(path)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(folder: &Path, wal: &str) -> Result<Db> {
        let mut settings = Settings::default();
        settings.set("use-sqlite-wal", wal);
        Db::open(folder, tempfile::tempfile()?, StoreDir::default(), &settings)
    }

    #[test]
    fn without_the_log_the_lock_is_the_folder_that_nix_makes() {
        let folder = tempfile::tempdir().unwrap();
        let mut db = open(folder.path(), "false").unwrap();
        db.connection.busy_timeout(Duration::ZERO).unwrap();
        let lock = folder.path().join("db.sqlite.lock");
        fs::create_dir(&lock).unwrap();
        assert!(db.register(&[]).unwrap_err().to_string().contains("locked"));
        fs::remove_dir(&lock).unwrap();
        assert_eq!(db.register(&[]), Ok(()));
        assert!(!lock.exists());
    }

    #[test]
    fn a_database_with_a_log_names_the_setting_that_it_needs() {
        let folder = tempfile::tempdir().unwrap();
        drop(open(folder.path(), "true").unwrap());
        let error = open(folder.path(), "false").map(drop).unwrap_err().to_string();
        assert!(error.contains("'use-sqlite-wal'"), "{error}");
        assert_eq!(open(folder.path(), "true").unwrap().all_paths(), Ok(StorePathSet::new()));
    }
}
