"""The three parts between which a layer passes messages: likelihood, prior and link."""
