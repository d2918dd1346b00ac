//! Internal to asynd: Channel Access.
