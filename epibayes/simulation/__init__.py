"""From a study and values to paths and expected data, for one symbolic draw or many numeric."""
