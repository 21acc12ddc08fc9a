{ lib }: lib.unit 1
