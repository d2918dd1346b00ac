//! Internal to asynd: the iqx driver.
