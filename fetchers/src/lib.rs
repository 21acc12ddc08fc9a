//! Fetching from git repositories, HTTP servers and archives.
