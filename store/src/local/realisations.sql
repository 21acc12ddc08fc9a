-- What floating outputs turned out to be. As in Nix, these are added when first needed.

CREATE TABLE IF NOT EXISTS Realisations (
  id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL,
  drvPath TEXT NOT NULL, -- despite its name, the derivation's masked hash modulo
  outputName TEXT NOT NULL,
  outputPath INTEGER NOT NULL REFERENCES ValidPaths (id) ON DELETE CASCADE,
  signatures TEXT
);
CREATE INDEX IF NOT EXISTS IndexRealisations ON Realisations (drvPath, outputName);
CREATE INDEX IF NOT EXISTS IndexRealisationsRefsOnOutputPath ON Realisations (outputPath);

CREATE TABLE IF NOT EXISTS RealisationsRefs (
  referrer INTEGER NOT NULL REFERENCES Realisations (id) ON DELETE CASCADE,
  realisationReference INTEGER REFERENCES Realisations (id) ON DELETE RESTRICT
);
CREATE INDEX IF NOT EXISTS IndexRealisationsRefs ON RealisationsRefs (referrer);
CREATE INDEX IF NOT EXISTS IndexRealisationsRefsRealisationReference
  ON RealisationsRefs (realisationReference);

CREATE TRIGGER IF NOT EXISTS DeleteSelfRefsViaRealisations BEFORE DELETE ON ValidPaths BEGIN
  DELETE FROM RealisationsRefs
  WHERE realisationReference IN (SELECT id FROM Realisations WHERE outputPath = old.id);
END;
