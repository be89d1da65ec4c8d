<audit-trail xmlns="http://www.dcemri.org/namespaces/audit-trail/1.0">
  <event>
    <type>conversion</type>
    <call>voxtrail convert --orient ras</call>
    <date>Fri Feb 06 11:37:51 2026 UTC</date>
    <comment>voxtrail 0.1.0</comment>
    <user>tester</user>
    <details xmlns="urn:voxtrail:trail" format="1">
      <version>voxtrail 0.1.0</version>
      <finding code="missing-slice" severity="warning">Slice 3 &lt; 4 is missing.</finding>
    </details>
  </event>
  <saved>
    <call>save(image)</call>
    <system>
      <r-version></r-version>
      <date>Fri Feb 06 11:37:51 2026 UTC</date>
      <user>tester</user>
      <package-version>voxtrail 0.1.0</package-version>
    </system>
    <details xmlns="urn:voxtrail:trail" format="1">
      <version>voxtrail 0.1.0</version>
      <fact name="voxels-digest">0123456789abcdef0123456789abcdef</fact>
    </details>
  </saved>
</audit-trail>
