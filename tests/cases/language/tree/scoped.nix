{ here = ./.; value = outside; }
