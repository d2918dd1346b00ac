//! Internal to asynd: the usi driver.
