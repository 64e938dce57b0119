"""Tables saved as text: `stream` decodes, `dialect` finds the layout, `numbers` reads cells, `parsing` joins them."""
