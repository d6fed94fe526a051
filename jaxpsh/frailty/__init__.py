"""All that is special to the frailty model."""
