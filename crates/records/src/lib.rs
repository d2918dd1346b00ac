//! Internal to asynd: the record engine.
