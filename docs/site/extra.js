document.documentElement.classList.toggle("from-file", location.protocol === "file:");
