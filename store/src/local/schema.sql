-- Version 10 of Nix's store database. The names and the order of columns are the format.

CREATE TABLE IF NOT EXISTS ValidPaths (
  id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL,
  path TEXT UNIQUE NOT NULL,
  hash TEXT NOT NULL,
  registrationTime INTEGER NOT NULL,
  deriver TEXT,
  narSize INTEGER,
  ultimate INTEGER,
  sigs TEXT,
  ca TEXT
);

CREATE TABLE IF NOT EXISTS Refs (
  referrer INTEGER NOT NULL REFERENCES ValidPaths (id) ON DELETE CASCADE,
  reference INTEGER NOT NULL REFERENCES ValidPaths (id) ON DELETE RESTRICT,
  PRIMARY KEY (referrer, reference)
);
CREATE INDEX IF NOT EXISTS IndexReferrer ON Refs (referrer);
CREATE INDEX IF NOT EXISTS IndexReference ON Refs (reference);

-- Referring to itself does not keep a path from being deleted.
CREATE TRIGGER IF NOT EXISTS DeleteSelfRefs BEFORE DELETE ON ValidPaths BEGIN
  DELETE FROM Refs WHERE referrer = old.id AND reference = old.id;
END;

CREATE TABLE IF NOT EXISTS DerivationOutputs (
  drv INTEGER NOT NULL REFERENCES ValidPaths (id) ON DELETE CASCADE,
  id TEXT NOT NULL,
  path TEXT NOT NULL,
  PRIMARY KEY (drv, id)
);
CREATE INDEX IF NOT EXISTS IndexDerivationOutputs ON DerivationOutputs (path);

-- Nix notes here the tables that it has added, and cannot open a database without it read-only.
CREATE TABLE IF NOT EXISTS SchemaMigrations (migration TEXT PRIMARY KEY NOT NULL);
