//! Internal to asynd: the spss driver.
