"""From bytes to named columns of text, numbers and times. It knows no geolocation."""
