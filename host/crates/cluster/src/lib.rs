//! Runs Airlock's operators on Ballista.
