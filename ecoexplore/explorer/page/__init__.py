"""The explorer's page, as Bokeh models. Every text from a model goes in as plain text or is escaped."""
