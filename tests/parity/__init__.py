"""The differential test: the same random records and puts on EPICS base and on asynd."""
