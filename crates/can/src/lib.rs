//! Internal to asynd: the can driver.
