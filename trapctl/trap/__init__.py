"""The electrode model: from potentials per volt to where the ions sit and how they swing."""
