"""Problems with integer variables, and the searches that choose them."""
