"""Controls, forms, plots and dialogs that look and behave alike in every dock."""
