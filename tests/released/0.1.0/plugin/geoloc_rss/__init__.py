"""An example of each thing that a geoloc plugin can add."""
