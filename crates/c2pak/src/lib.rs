//! Internal to asynd: the c2pak driver.
