[ ./. __curPos.file ]
