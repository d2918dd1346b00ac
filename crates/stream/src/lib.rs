//! Internal to asynd: the stream driver.
